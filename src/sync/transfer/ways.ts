// The ways to get one resource over the network, cheapest first. Each but the last must prove itself by a hash.
import { rmSync } from "node:fs";
import { RsmirrorError, survivable } from "../../core/errors.js";
import { hasHashes } from "../../core/hashes.js";
import { formatDatetime } from "../../core/time.js";
import { isHttp } from "../../core/url.js";
import type { Version } from "../../core/vocabulary.js";
import type { Validators } from "../../http/validators.js";
import type { SourceContext } from "../context.js";
import type { Decision } from "./decide.js";
import { fetchResource } from "./fetch.js";
import { chainTo, patched } from "./patches.js";
import { isMismatch, narrowed, type Received, type Wanted } from "./receive.js";

const NO_PRIORITY = 999_999;
const MAX_MIRRORS = 10;
/** A mirror lags behind on a few files. It is given up only when this many in a row have failed. */
const MAX_MIRROR_FAILURES = 8;

function targets({ links = [] }: Version, relation: string): string[] {
  const usable = links.filter(({ rel, href }) => rel === relation && isHttp(href));
  return usable
    .sort((a, b) => (a.pri ?? NO_PRIORITY) - (b.pri ?? NO_PRIORITY))
    .slice(0, MAX_MIRRORS)
    .map(({ href }) => href);
}

/** What a mirror's URLs have in common: its origin, or where it shares that with the Source, its top directory. */
function mirrorOf(href: string, loc: string): string {
  const { origin, pathname } = new URL(href);
  return loc.startsWith(`${origin}/`) ? origin + pathname.slice(0, pathname.indexOf("/", 1) + 1) : origin;
}

export class Ways {
  readonly #context;

  constructor(context: SourceContext) {
    this.#context = context;
  }

  obtain(
    decision: Decision,
    wanted: Wanted,
    validators: Validators | undefined,
    onBytes: (count: number) => void,
  ): Promise<Received | undefined> {
    const direct = (): Promise<Received | undefined> =>
      fetchResource(this.#context, wanted.url, { wanted, validators, onBytes });
    const [version] = wanted.versions;
    if (version && this.#context.source.asOf !== undefined) return this.#fromThePast(wanted, version, onBytes, direct);
    if (!version?.links || decision.doubtful || !hasHashes(version.hashes)) return direct();
    return this.#byLinks(decision, narrowed(wanted, version), version, onBytes).then(
      (received) => received ?? direct(),
    );
  }

  async #byLinks(
    { resource, url }: Decision,
    wanted: Wanted,
    version: Version,
    onBytes: (count: number) => void,
  ): Promise<Received | undefined> {
    const context = this.#context;
    const { reporter, options, failedMirrors } = context;
    const chain = chainTo(version, resource);
    try {
      if (chain && resource) {
        return await patched(context, wanted, resource, chain, ({ href }, patch) =>
          fetchResource(context, href, { wanted: patch, onBytes, retries: 0 }),
        );
      }
    } catch (error) {
      reporter.warn("patch-failed", `${url} is fetched whole, as its patch failed: ${survivable(error).message}.`);
    }
    for (const href of options.mirrors === false ? [] : targets(version, "duplicate")) {
      const mirror = mirrorOf(href, url);
      const givenUp = (): boolean => (failedMirrors.get(mirror) ?? 0) >= MAX_MIRROR_FAILURES;
      const beforeAttempt = (): void => {
        if (givenUp()) throw new RsmirrorError("mirror-failed", "it has been given up");
      };
      try {
        beforeAttempt();
        const received = await fetchResource(context, href, { wanted, onBytes, retries: 0, beforeAttempt });
        if (!givenUp()) failedMirrors.delete(mirror);
        return received;
      } catch (error) {
        const { message } = survivable(error);
        if (givenUp()) continue;
        failedMirrors.set(mirror, (failedMirrors.get(mirror) ?? 0) + 1);
        reporter.warn("mirror-failed", `${href} is passed over: ${message}.`);
        if (givenUp()) reporter.info(`The mirror ${mirror} is given up for this run, as file after file has failed`);
      }
    }
    return undefined;
  }

  /** A memento is the version itself. The live resource will do only if it is shown not to have changed since. */
  async #fromThePast(
    wanted: Wanted,
    version: Version,
    onBytes: (count: number) => void,
    direct: () => Promise<Received | undefined>,
  ): Promise<Received | undefined> {
    const context = this.#context;
    const asOf = context.source.asOf as number;
    for (const href of targets(version, "memento")) {
      try {
        return await fetchResource(context, href, { wanted: narrowed(wanted, version), onBytes });
      } catch (error) {
        context.reporter.warn("memento-failed", `${href}: ${survivable(error).message}.`);
      }
    }
    const lost = (cause: string): RsmirrorError =>
      new RsmirrorError(
        "version-unavailable",
        `its version of ${formatDatetime(asOf)} is in no dump or memento, and ${cause}`,
      );
    const received = await direct().catch((error) => {
      const fault = survivable(error);
      throw isMismatch(fault) || /^http-4(04|10)$/.test(fault.code)
        ? lost(`it has changed since (${fault.message})`)
        : error;
    });
    if (!received || hasHashes(received.version.hashes) || (received.modified ?? Number.POSITIVE_INFINITY) <= asOf)
      return received;
    rmSync(received.temp, { force: true });
    throw lost("neither a hash nor its Last-Modified shows that it is still the same");
  }
}
