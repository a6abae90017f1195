// From a file's task to the operation that carries it out.
import { rmSync } from "node:fs";
import { RsmirrorError, survivable } from "../../core/errors.js";
import { hasHashes, type Measured, OWN_ALGORITHM, sameHashes } from "../../core/hashes.js";
import { isHttp } from "../../core/url.js";
import type { Version } from "../../core/vocabulary.js";
import { isGone } from "../../http/errors.js";
import { fileNameOf } from "../../http/representation.js";
import type { Validators } from "../../http/validators.js";
import type { Operation } from "../../mirror/commit.js";
import { type Claim, type Content, NO_SET, type Resource, shownUrl } from "../../mirror/state/records.js";
import { holdsBytes, isCheckable, sameVersion } from "../plan/compare.js";
import type { FileTask } from "../plan/items.js";
import type { Plan } from "../plan/plan.js";
import { bestInformedFirst, versionsToAccept } from "../plan/rival-sets.js";
import { type Adoption, candidateFor, looksUntouched, recallFetched, tryAdopting } from "./adopt.js";
import type { TransferContext } from "./context.js";
import { explainFetch } from "./explain.js";
import { isMismatch, type Received, type Wanted, wantedOf } from "./receive.js";
import { wrongType } from "./wrong-type.js";

/** Gets the bytes of a task. Undefined means that the ones with these `validators` have not been modified. */
export type Obtain = (wanted: Wanted, validators?: Validators) => Promise<Received | undefined>;

const JUST_NOW = 30_000;

function contentOf(measured: Measured, version: Version, mtime: number): Content {
  const listed = hasHashes(version.hashes);
  const { lastmod, type, links, advertised } = version;
  return {
    length: measured.length,
    hashes: listed ? version.hashes : { [OWN_ALGORITHM]: measured.hashes[OWN_ALGORITHM] },
    ownHash: !listed || version.ownHash,
    mtime,
    verified: Date.now(),
    lastmod,
    type,
    links,
    advertised,
  };
}

/**
 * One file's task, weighed against our record of its URL. It is settled `withoutBytes` if it can be, and else
 * `withBytes`, which adopts a file on disk or obtains one.
 */
export class Decision {
  readonly url: string;
  readonly resource: Resource | undefined;
  /** The claims that need the resource to exist, or need to know whether it does. */
  readonly asking: Claim[];
  readonly claims: Claim[];
  readonly reuse: FileTask["reuse"];
  readonly #retried;
  readonly #replaced;
  readonly #context;
  readonly #plan;
  #path: string | undefined;
  #recall: ReturnType<typeof recallFetched>;

  constructor(context: TransferContext, plan: Plan, { url, claims, carried, replaced, reuse }: FileTask) {
    this.reuse = reuse;
    this.#context = context;
    this.#plan = plan;
    this.url = url;
    this.claims = claims;
    this.#replaced = replaced;
    this.#retried = carried !== undefined;
    this.resource = context.mirror.state.resource(url);
    this.asking = claims.filter((claim) => claim.kind === "hold" || claim.doubt);
    if (this.asking.length > 1) this.asking.sort(bestInformedFirst(plan));
  }

  /** The operation, if the task can be settled without any bytes. */
  withoutBytes(): Operation | undefined {
    const { resource, asking } = this;
    if (asking.length === 0) return this.#leave();
    if (resource && asking.every((claim) => holdsBytes(resource, claim)))
      return this.#keep(resource, asking[0]?.versions[0]);
    return undefined;
  }

  /** The operation, for which bytes are obtained only if they are needed. */
  operation(obtain: Obtain): Operation | Promise<Operation> {
    return this.withoutBytes() ?? this.withBytes(obtain);
  }

  /** Where the file goes, unless another has that path. */
  get preferredPath(): string {
    this.#path ??= this.#context.layout.pathOf(this.asking[0]?.versions[0]?.name ?? this.url);
    return this.#path;
  }

  get doubtful(): boolean {
    return this.asking.some((claim) => claim.doubt);
  }

  wanted(): Wanted {
    const { resource, asking } = this;
    const versions = versionsToAccept(this.#plan, this.claims, asking, resource);
    const [first] = versions;
    if (!first) versions.push({ hashes: {} });
    else if (this.#context.source.keepMismatched && asking.some(({ kind }) => kind === "hold")) {
      versions.push({
        ...first,
        hashes: {},
        length: undefined,
        advertised: { hashes: first.hashes, length: first.length },
      });
    }
    const wanted = wantedOf(this.url, versions, resource, this.#context.options.maxSize);
    wanted.fresh =
      this.#retried ||
      asking.some(({ announced, doubt, repair }) => announced || doubt || repair) ||
      (resource !== undefined && versions.some((version) => sameVersion(version, resource) !== true));
    if (!asking.some(({ announced }) => announced)) wanted.takeUndated = (lastmod) => this.#takeUndated(lastmod);
    return wanted;
  }

  /** A date as late as the run itself may only be the time at which the list was made. */
  #takeUndated(lastmod: number): boolean {
    const { started, reporter } = this.#context;
    if (lastmod < started - JUST_NOW) return false;
    this.#plan.compareAgain = true;
    reporter.warn(
      "stale-cache",
      `${this.url} came from a cache, and may be older than its listed date. The next run asks again.`,
    );
    return true;
  }

  /** Finds the wanted bytes on disk, if they are there. */
  adoption(wanted: Wanted): Promise<Adoption | undefined> | undefined {
    // A file on disk cannot say whether the resource still exists.
    if (!isHttp(this.url) || this.doubtful) return undefined;
    const file = candidateFor(this.#context, wanted, this.preferredPath, this.resource);
    const listed = file && tryAdopting(this.#context, wanted, file, this.resource);
    const recalled = this.#recalled(wanted);
    if (!recalled) return listed;
    return Promise.all([listed, recalled]).then(([found, own]) => found ?? (own?.current ? own : undefined));
  }

  /** The operation that adopts them. */
  adopted(wanted: Wanted): Promise<Operation | undefined> | undefined {
    return this.adoption(wanted)?.then((adoption) => adoption && this.#adopt(adoption));
  }

  async withBytes(obtain: Obtain): Promise<Operation> {
    const { resource, asking } = this;
    const wanted = this.wanted();
    const adopting = this.adopted(wanted);
    const adopted = adopting && (await adopting);
    if (adopted) return adopted;
    const own = this.#recall && !asking.some((claim) => claim.announced) ? await this.#recall : undefined;
    if (this.#context.reporter.detail) explainFetch(this.#context.reporter.detail, this);
    try {
      const received = await obtain(wanted, own?.validators ?? this.#validators(wanted));
      if (received) return this.#store(this.#ofRightType(received));
      return own ? this.#adopt(own) : this.#keep(resource as Resource, wanted.versions[0]);
    } catch (error) {
      const fault = survivable(error);
      if (isGone(fault) && asking.every((claim) => claim.doubt)) return this.#leave();
      // Whatever is served in its place, such as a notice of withdrawal, is no version that was ever announced.
      if (isMismatch(fault) && asking.every((claim) => claim.kind !== "hold")) return this.#leave();
      if (!isMismatch(fault)) throw error;
      const advice = "If the Source's list stays wrong, --keep-mismatched keeps such files and flags them";
      throw new RsmirrorError(fault.code, `${fault.message}. ${advice}`, { cause: error });
    }
  }

  #ofRightType(received: Received): Received {
    const { url, resource } = this;
    const { mirror, source } = this.#context;
    if (source.keepMismatched || isCheckable(received.version)) return received;
    if (resource && sameHashes(resource.hashes, received.measured.hashes)) return received;
    const held = resource && { path: `${mirror.root}/${resource.path}`, type: resource.type };
    const error = wrongType(
      { url, listedType: received.version.type, linked: received.version.href !== undefined, held },
      received,
    );
    if (!error) return received;
    rmSync(received.temp, { force: true });
    throw error;
  }

  /** After the state was lost, for a file that has no listed hash to be adopted by. */
  #recalled(wanted: Wanted): ReturnType<typeof recallFetched> {
    if (this.resource || this.asking.some(({ announced, dated }) => announced && !dated)) return undefined;
    this.#recall ??= recallFetched(this.#context, wanted, this.preferredPath);
    return this.#recall;
  }

  /**
   * A new date alone may mean nothing, as some sitemaps date every entry "now", so the server is asked. A change that
   * the Source has announced is fetched whatever its server's validators say.
   */
  #validators({ versions }: Wanted): Validators | undefined {
    const { resource, asking } = this;
    if (!resource?.validators || asking.some((claim) => claim.repair || claim.announced)) return undefined;
    const mayBeHeld = ({ hashes, length = resource.length, lastmod }: Version): boolean =>
      !hasHashes(hashes) &&
      length === resource.length &&
      // If-Modified-Since cannot reveal an older file in the place of ours.
      (resource.validators?.etag !== undefined || !((lastmod ?? Number.NaN) < (resource.lastmod ?? Number.NaN)));
    const listed = versions.filter(({ advertised }) => !advertised || sameVersion(versions[0] as Version, resource));
    return listed.some(mayBeHeld) && looksUntouched(this.#context.mirror.root, resource)
      ? resource.validators
      : undefined;
  }

  #changeIds(): string[] | undefined {
    const ids: string[] = [];
    for (const { changeId } of this.asking) if (changeId !== undefined) ids.push(changeId);
    return ids.length > 0 ? ids : undefined;
  }

  #sets(staying: readonly Claim[]): number[] {
    const others = this.resource?.sets.filter((set) => !this.claims.some((claim) => claim.set === set)) ?? [];
    for (const { set } of staying) if (set !== NO_SET) others.push(set);
    return others;
  }

  #leave(): Operation {
    const { url, resource } = this;
    const source = this.#context.source.id;
    if (!resource || this.claims.length === 0) return { url, source, kind: "settle" };
    const sets = this.#sets([]);
    const releasedFrom =
      sets.length > 0 ? undefined : this.#context.mirror.state.sets.get(this.claims[0]?.set ?? NO_SET)?.url;
    if (sets.length > 0 || this.claims.every(({ kind }) => kind === "released")) {
      return { url, source, kind: "amend", changes: { sets, releasedFrom } };
    }
    if (this.#replaced || !this.#plan.context.keepRemoved) return { url, source, kind: "remove" };
    return { url, source, kind: "amend", changes: { sets, keptFor: source, releasedFrom: undefined } };
  }

  /** The bytes stay, and the record takes on whatever `version` adds. */
  #keep(resource: Resource, version: Version | undefined, more?: Partial<Content>): Operation {
    const { lastmod = resource.lastmod, type = resource.type, links = resource.links } = version ?? {};
    const changes = {
      sets: this.#sets(this.asking),
      keptFor: undefined,
      releasedFrom: undefined,
      lastmod,
      type,
      links,
      mtime: lastmod ?? resource.mtime,
      ...more,
    };
    if (version && !version.ownHash && sameHashes(version.hashes, more?.hashes ?? resource.hashes))
      changes.ownHash = undefined;
    return { url: this.url, source: this.#context.source.id, kind: "amend", changes };
  }

  #adopt({ path, measured, version, validators }: Adoption): Operation {
    const { url, resource } = this;
    const content = contentOf(measured, version, version.lastmod ?? resource?.mtime ?? Date.now());
    Object.assign(content, { validators, changeIds: this.#changeIds() });
    if (resource && sameHashes(resource.hashes, measured.hashes))
      Object.assign(content, { hashes: { ...resource.hashes, ...content.hashes }, sha256: resource.sha256 });
    return { url, source: this.#context.source.id, kind: "adopt", path, content, sets: this.#sets(this.asking) };
  }

  #store(received: Received): Operation {
    const { url, resource } = this;
    const { mirror, source, reporter } = this.#context;
    const { temp, measured, version, validators } = received;
    const repair = this.asking.some((claim) => claim.repair);
    const content = contentOf(measured, version, received.mtime);
    const filename = fileNameOf(received.headers ?? {}) ?? resource?.filename;
    content.validators = validators;
    content.filename = filename;
    content.changeIds = this.#changeIds();
    if (received.vouched) Object.assign(content, { vouched: true, hashes: { ...content.hashes, ...received.vouched } });
    if (version.advertised)
      reporter.warn("kept-mismatched", `${shownUrl(url)} is not what the Source lists. It is kept and flagged.`);
    content.type ??= received.type;
    if (resource && sameHashes(resource.hashes, measured.hashes)) {
      // Every hash that we have had for these bytes stays, and with it the Source's word for them.
      const hashes = { ...resource.hashes, ...version.hashes, ...received.vouched };
      content.vouched ??= resource.vouched;
      if (!repair && looksUntouched(mirror.root, resource)) {
        rmSync(temp, { force: true });
        return this.#keep(resource, version, {
          hashes,
          validators,
          filename,
          vouched: content.vouched,
          advertised: version.advertised,
          changeIds: content.changeIds,
        });
      }
      Object.assign(content, { hashes, ownHash: content.ownHash && resource.ownHash });
    } else if (content.ownHash && measured.length === 0 && version.length === undefined && resource?.length) {
      reporter.warn(
        "emptied",
        `${shownUrl(url)} is now empty, and has no listed hash or length to confirm that. Check it at the Source.`,
      );
    }
    const { preferredPath } = this;
    return {
      url,
      source: source.id,
      kind: "store",
      temp,
      preferredPath,
      content,
      sets: this.#sets(this.asking),
      repair,
      reused: received.reused,
    };
  }
}
