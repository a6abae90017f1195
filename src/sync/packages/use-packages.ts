// Takes the bytes of a finished plan from packages, where that is cheaper or the only way.
import { survivable } from "../../core/errors.js";
import { digestOf } from "../../core/hashes.js";
import { takesAll } from "../../core/selection.js";
import type { MemberStatus, OpenPackage, Package, ResourceSet } from "../../core/vocabulary.js";
import type { Amount, Task } from "../plan/plan.js";
import { coveredUntil } from "../plan/progress.js";
import type { SetPlan } from "../plan/set-plan.js";
import type { Transfer } from "../transfer/transfer.js";
import { describeChoice, FEW, lengthOfAll, needAmong, needByContents, paysOff } from "./choose-packages.js";
import { announce, fitsAhead, PackageDownload } from "./package-download.js";
import { openDownload } from "./package-file.js";
import { type Unpacking, unpack } from "./unpack.js";

type Kind = Unpacking["kind"];

/** After this many packages in a row without a manifest, the set's others are taken to have none either. */
const MAX_WITHOUT_MANIFEST = 3;

export class PackageUse {
  /** Set when the packages turn out to hold other resources than the set's lists. */
  separate = false;
  readonly #context;
  readonly #plan;
  readonly #transfer;
  readonly #set;
  readonly #outcome;
  readonly #id;
  #snapshot: Promise<Package[]> | undefined;
  /** How many packages in a row have had no manifest. */
  #withoutManifest = 0;
  /** The next package, which is downloaded while one is unpacked. */
  #ahead: PackageDownload | undefined;

  constructor(transfer: Transfer, set: ResourceSet, outcome: SetPlan) {
    this.#context = transfer.context;
    this.#plan = transfer.plan;
    this.#transfer = transfer;
    this.#set = set;
    this.#outcome = outcome;
    this.#id = outcome.before.id;
  }

  get #held(): number {
    return this.#context.mirror.state.totalsOf(this.#id).files;
  }

  /** Whether to use every package that can help: for a new mirror of the whole set, and for one of the past. */
  get #eager(): boolean {
    const { source, tally } = this.#context;
    const whole = takesAll(source.selection);
    return source.asOf !== undefined || (whole && tally.result.adopted === 0 && this.#held === 0);
  }

  /** Before fetching one by one. In a dry run it only chooses. */
  async whereCheaper(): Promise<void> {
    if (this.#outcome.method === "baseline" || this.#held === 0) await this.#checkIfSeparate();
    if (this.separate || this.#context.options.dumps === false) return;
    const eager = this.#eager;
    const enough = (need: Amount): boolean => need.count > (eager ? 0 : FEW);
    const need = this.#plan.needOf(this.#id);
    if (!enough(need)) return;
    const { before, after, method, listed = 0 } = this.#outcome;
    const incremental = method === "incremental" && before.position !== undefined;
    const repairs = incremental
      ? needAmong(this.#plan.tasks(), this.#id, ({ queueKey, carried }) => !queueKey || carried !== undefined)
      : need;
    const snapshot = enough(repairs) ? await this.#offered("snapshot") : [];
    if (snapshot.length > 0) {
      const done = this.#context.mirror.state.unpackedPackages(this.#id);
      const rest = snapshot.filter((item) => !done.includes(digestOfPackage(item)));
      const members = (Math.max(listed, this.#held) * rest.length) / snapshot.length;
      const made = Math.max(...rest.slice(0, 1000).map((item) => item.until ?? item.from ?? Number.POSITIVE_INFINITY));
      const inDump = ({ claims }: Task): boolean => (claims[0]?.versions[0]?.lastmod ?? made) <= made;
      const pays = eager || paysOff(needAmong(this.#plan.tasks(), this.#id, inDump), members, lengthOfAll(rest));
      await this.#take("snapshot", rest, need, eager, () => pays);
    }
    if (this.separate || (this.#context.options.dryRun && snapshot.length > 0)) return;
    const rest = snapshot.length > 0 ? this.#plan.needOf(this.#id) : need;
    if (rest.count <= (this.#context.source.asOf === undefined ? FEW : 0)) return;
    const since = incremental ? before.position : (snapshot[0]?.from ?? coveredUntil(after));
    await this.#take(
      "changes",
      await this.#offered("changes", since),
      rest,
      this.#context.source.asOf !== undefined,
      (item) =>
        paysOff(needAmong(this.#plan.changesBetween(item.from, item.until), this.#id), undefined, item.version.length),
    );
  }

  /** For a plan without work. A selection that takes nothing from the lists may be meant for what only packages hold. */
  async checkIfNothingSelected(): Promise<void> {
    const empty = !takesAll(this.#context.source.selection) && this.#held === 0;
    if (empty && this.#outcome.method === "baseline") await this.#checkIfSeparate();
  }

  /** After fetching one by one has failed, for a set whose resources may be served in its packages alone. */
  async forFailures(): Promise<void> {
    if (!this.#set.packagesOnly) return;
    const { mirror, source } = this.#context;
    const failed = (url: string): boolean => mirror.state.retry(source.id, url) !== undefined;
    for (const kind of ["snapshot", "changes"] as const) {
      for (const item of await this.#offered(kind, coveredUntil(this.#outcome.after))) {
        if (mirror.state.retries.size === 0) return;
        const found = await needByContents(this.#plan, item, failed);
        if (found?.need.count !== 0) await this.#unpack(item, kind, { only: failed });
      }
    }
  }

  async #offered(kind: Kind, since?: number): Promise<Package[]> {
    const { reporter, packagesUsed } = this.#context;
    try {
      if (kind === "snapshot") this.#snapshot ??= this.#set.snapshotPackages?.();
      const packages = await (kind === "snapshot" ? this.#snapshot : this.#set.changePackages?.(since));
      return packages?.filter(({ url }) => !packagesUsed.has(url)) ?? [];
    } catch (error) {
      reporter.warn("dump-unusable", `A dump of ${this.#set.url} is not used. ${survivable(error).message}.`);
      if (kind === "snapshot") this.#snapshot = Promise.resolve([]);
      return [];
    }
  }

  /** `guess` decides for a package whose contents are not known. */
  async #take(
    kind: Kind,
    offered: Package[],
    need: Amount,
    all: boolean,
    guess: (item: Package) => boolean,
  ): Promise<void> {
    const context = this.#context;
    if (offered.length === 0 || this.#withoutManifest >= MAX_WITHOUT_MANIFEST) return;
    const chosen: Package[] = [];
    for (const item of offered) {
      const found = all ? undefined : await needByContents(this.#plan, item);
      if (all || (found ? paysOff(found.need, found.members, item.version.length) : guess(item))) chosen.push(item);
    }
    const choice = describeChoice(chosen, offered, need);
    context.reporter.info(`${this.#set.url}: ${choice}`);
    context.tally.explain(this.#set.url, choice);
    try {
      for (const [index, item] of chosen.entries()) {
        if (context.options.dryRun) announce(context, item);
        else if (this.#plan.size > 0 && !this.separate && this.#withoutManifest < MAX_WITHOUT_MANIFEST)
          await this.#unpack(item, kind, {
            onManifest: (members) => this.#fetchAhead(item, members, chosen[index + 1]),
          });
      }
    } finally {
      await this.#ahead?.remove();
      this.#ahead = undefined;
    }
  }

  /** Begins `next` if it is sure to be taken, as the `members` of the open package are too few to empty the plan. */
  #fetchAhead(open: Package, members: number, next: Package | undefined): void {
    if (!next || next.url === open.url || this.separate || this.#plan.size <= members) return;
    if (fitsAhead(this.#context, next, this.#plan.bytes)) this.#ahead = new PackageDownload(this.#context, next);
  }

  async #unpack(
    item: Package,
    kind: Kind,
    { only, onManifest }: Pick<Unpacking, "only" | "onManifest">,
  ): Promise<void> {
    const { mirror, source, reporter, packagesUsed } = this.#context;
    const covered = coveredUntil(this.#outcome.after) ?? Number.POSITIVE_INFINITY;
    const current = kind === "snapshot" && (this.#set.packagesOnly || (item.from ?? 0) >= covered);
    let opened: OpenPackage | undefined;
    packagesUsed.add(item.url);
    const download = this.#ahead ?? new PackageDownload(this.#context, item);
    this.#ahead = undefined;
    try {
      opened = (await openDownload(this.#context, download)) as OpenPackage;
      if (kind === "snapshot" && !only) await this.#checkIfSeparate(opened);
      await unpack(this.#transfer, { opened, kind, set: this.#id, authoritative: false, current, only, onManifest });
      this.#withoutManifest = 0;
      const { state } = mirror;
      if (kind === "snapshot")
        state.setUnpackedPackages(this.#id, [...state.unpackedPackages(this.#id), digestOfPackage(item)]);
    } catch (error) {
      const { code, message } = survivable(error);
      const bare = code === "manifest-missing";
      // A mirror of the past has no other way to its bytes, so it tries every package.
      if (bare && source.asOf === undefined) this.#withoutManifest++;
      const instead = bare
        ? "The resources in the Source's lists are fetched one by one. If the package holds others, ask the Source's operator to add a manifest."
        : "Its resources are fetched one by one.";
      reporter.warn(code === "unsupported-format" ? code : "package-unusable", `${item.url}: ${message}. ${instead}`);
    } finally {
      await opened?.close();
    }
  }

  /** By one package, or else by the copies of the manifests. */
  async #checkIfSeparate(opened?: OpenPackage): Promise<void> {
    const { state, selected } = this.#plan.context;
    // If a list has failed, we cannot tell whether a member is unlisted.
    if (!this.#set.packagesAreSeparate || this.#outcome.failures.length > 0 || this.#context.options.dryRun) return;
    const statusOf = (url: string): MemberStatus =>
      this.#plan.task(url) || state.resource(url) ? "listed" : selected(url) ? "unlisted" : "unselected";
    this.separate = await this.#set.packagesAreSeparate(opened ?? (await this.#offered("snapshot")), statusOf);
  }
}

function digestOfPackage({ url, seal }: Package): string {
  return digestOf(`${url} ${seal}`, 12);
}
