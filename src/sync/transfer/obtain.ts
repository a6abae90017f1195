// The ways to get one file's bytes, cheapest first. A patch or a mirror must prove itself by a hash.
import { rmSync } from "node:fs";
import { RsmirrorError, survivable } from "../../core/errors.js";
import { hasHashes } from "../../core/hashes.js";
import { formatDatetime } from "../../core/time.js";
import { isHttp } from "../../core/url.js";
import type { Version } from "../../core/vocabulary.js";
import { isGone } from "../../http/errors.js";
import { matchingVersion, sameVersion } from "../plan/compare.js";
import type { TransferContext } from "./context.js";
import type { Decision } from "./decide.js";
import { type FetchRequest, fetchResource } from "./fetch.js";
import { chainTo, patched } from "./patches.js";
import { isMismatch, narrowed, type Received, receive, type Wanted, wantedOf } from "./receive.js";
import { copyOfHeld } from "./reuse.js";

const NO_PRIORITY = 999_999;
const MAX_MIRRORS = 10;
/** A mirror lags behind on a few files. It is given up only when this many in a row have failed. */
const MAX_MIRROR_FAILURES = 8;

/** Undefined means "not modified". */
type Outcome = Promise<Received | undefined>;

export function obtain(context: TransferContext, decision: Decision, request: FetchRequest): Outcome {
  if (!decision.reuse) return download(context, decision, request);
  return fromHeld(context, request, decision).then((received) => received ?? download(context, decision, request));
}

/** Without a listed hash, only the same date or a conditional request can show that a moved resource is unchanged. */
async function fromHeld(context: TransferContext, request: FetchRequest, { reuse, asking }: Decision): Outcome {
  const { wanted } = request;
  const [version] = wanted.versions;
  const held = reuse && context.mirror.state.resource(reuse.key);
  if (!reuse || !held || !version || version.inline !== undefined) return undefined;
  const hashed = hasHashes(version.hashes);
  if (hashed && sameVersion(version, held) === false) return undefined;
  if (!hashed && (!sameVersion(version, held) || asking.some(({ announced }) => announced))) {
    if (!held.validators) return undefined;
    const changed = await fromOrigin(context, { ...request, validators: held.validators });
    if (changed) return changed;
  }
  const mtime = version.lastmod ?? held.mtime;
  const copy = await copyOfHeld(context.mirror, held, {
    leaving: reuse.leaving === true,
    mtime,
    algorithms: wanted.algorithms,
  });
  if (!copy) return undefined;
  const { type, validators, vouched, hashes } = held;
  const known = hashed ? {} : { validators, vouched: vouched ? hashes : undefined };
  if (matchingVersion(copy.measured, [version])) return { ...copy, ...known, version, mtime, type, reused: true };
  rmSync(copy.temp, { force: true });
  return undefined;
}

function download(context: TransferContext, decision: Decision, request: FetchRequest): Outcome {
  const { wanted, onBytes } = request;
  const [version] = wanted.versions;
  const { asOf } = context.source;
  if (version && asOf !== undefined) return fromThePast(context, request, version, asOf);
  if (!version?.links || decision.doubtful || !hasHashes(version.hashes)) return fromOrigin(context, request);
  const exact = { wanted: narrowed(wanted, version), onBytes, retries: 0 };
  return fromPatches(context, exact, decision).then(
    async (received) => received ?? (await fromMirrors(context, exact, version)) ?? fromOrigin(context, request),
  );
}

/** From the Source itself: out of its document if they were inline, and otherwise by a request. */
export function fromOrigin(context: TransferContext, request: FetchRequest): Outcome {
  const { wanted } = request;
  const { inline, href = wanted.url, lastmod } = wanted.versions[0] ?? {};
  if (inline !== undefined) return fromInline(context, wanted, inline, lastmod);
  if (!context.readItem) return fetchResource(context, href, request);
  return context.readItem(wanted.url).then((version) => {
    const present = {
      ...wantedOf(wanted.url, [version], undefined, context.options.maxSize),
      algorithms: wanted.algorithms,
    };
    return fromInline(context, present, version.inline ?? "", version.lastmod);
  });
}

function fromInline({ mirror }: TransferContext, wanted: Wanted, inline: string, lastmod = Date.now()): Outcome {
  return receive(mirror, wanted, [Buffer.from(inline, "base64")], lastmod);
}

function targets({ links = [] }: Version, relation: string): string[] {
  const usable = links.filter(({ rel, href }) => rel === relation && isHttp(href));
  return usable
    .sort((a, b) => (a.pri ?? NO_PRIORITY) - (b.pri ?? NO_PRIORITY))
    .slice(0, MAX_MIRRORS)
    .map(({ href }) => href);
}

async function fromPatches(context: TransferContext, request: FetchRequest, { resource, url }: Decision): Outcome {
  const { wanted } = request;
  const chain = chainTo(wanted.versions[0] as Version, resource);
  if (!chain || !resource) return undefined;
  try {
    return await patched(context.mirror, wanted, resource, chain, ({ href }, patch) =>
      fetchResource(context, href, { ...request, wanted: patch }),
    );
  } catch (error) {
    context.reporter.warn(
      "patch-failed",
      `${url} is fetched whole, as its patch failed: ${survivable(error).message}.`,
    );
    return undefined;
  }
}

/** What a mirror's URLs have in common: its origin, or where it shares that with the Source, its top directory. */
function mirrorOf(href: string, loc: string): string {
  const { origin, pathname } = new URL(href);
  return loc.startsWith(`${origin}/`) ? origin + pathname.slice(0, pathname.indexOf("/", 1) + 1) : origin;
}

async function fromMirrors(context: TransferContext, request: FetchRequest, version: Version): Outcome {
  const { reporter, options, mirrorFailures } = context;
  for (const href of options.mirrors === false ? [] : targets(version, "duplicate")) {
    const mirror = mirrorOf(href, request.wanted.url);
    const givenUp = (): boolean => (mirrorFailures.get(mirror) ?? 0) >= MAX_MIRROR_FAILURES;
    const beforeAttempt = (): void => {
      if (givenUp()) throw new RsmirrorError("mirror-failed", "it has been given up");
    };
    try {
      beforeAttempt();
      const received = await fetchResource(context, href, { ...request, beforeAttempt });
      if (!givenUp()) mirrorFailures.delete(mirror);
      return received;
    } catch (error) {
      const { message } = survivable(error);
      if (givenUp()) continue;
      mirrorFailures.set(mirror, (mirrorFailures.get(mirror) ?? 0) + 1);
      reporter.warn("mirror-failed", `${href} is not used: ${message}.`);
      if (givenUp())
        reporter.info(`The mirror ${mirror} is no longer used in this run, as many of its files have failed`);
    }
  }
  return undefined;
}

/** A memento is the version itself. The live resource will do only if it is shown not to have changed since. */
async function fromThePast(context: TransferContext, request: FetchRequest, version: Version, asOf: number): Outcome {
  for (const href of targets(version, "memento")) {
    try {
      return await fetchResource(context, href, {
        wanted: narrowed(request.wanted, version),
        onBytes: request.onBytes,
      });
    } catch (error) {
      context.reporter.warn("memento-failed", `${href}: ${survivable(error).message}.`);
    }
  }
  const lost = (cause: string): RsmirrorError =>
    new RsmirrorError(
      "version-unavailable",
      `its version of ${formatDatetime(asOf)} is in no dump or memento, and ${cause}`,
    );
  const received = await fromOrigin(context, request).catch((error) => {
    const fault = survivable(error);
    throw isMismatch(fault) || isGone(fault) ? lost(`it has changed since (${fault.message})`) : error;
  });
  if (!received || hasHashes(received.version.hashes)) return received;
  const modified = Date.parse(received.headers?.["last-modified"] ?? "") || Number.POSITIVE_INFINITY;
  if (modified <= asOf) return received;
  rmSync(received.temp, { force: true });
  throw lost("neither a hash nor its Last-Modified shows that it is still the same");
}
