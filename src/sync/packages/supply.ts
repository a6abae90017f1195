// Takes the bytes of a finished plan from packages, where that is cheaper or the only way.
import { survivable } from "../../core/errors.js";
import { digestOf } from "../../core/hashes.js";
import type { Package, ResourceSet } from "../../core/vocabulary.js";
import { keyOf } from "../../mirror/state/table.js";
import type { SourceContext } from "../context.js";
import type { SetPlan } from "../plan/follow.js";
import type { Plan, Task } from "../plan/plan.js";
import { takesAll } from "../sources.js";
import type { Transfer } from "../transfer/transfer.js";
import { type Amount, describeChoice, FEW, lengthOfAll, needByContents, needOf, paysOff } from "./choose-packages.js";
import { announce, withPackage } from "./package-file.js";
import { holdOthers, isServed, SAMPLE } from "./strangers.js";
import { type Unpacked, type Unpacking, unpack } from "./unpack.js";

type Kind = Unpacking["kind"];

/** After this many packages in a row without a manifest, the set's others are taken to have none either. */
const MAX_BARE = 3;

/** The key under which a set notes the packages that an unfinished run has already been through. */
export function unpackedKey(set: number): string {
  return `unpacked:${set}`;
}

export class Supply {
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
  #bare = 0;
  /** How many more packages may show that the dump holds other resources than the lists. */
  #sample;

  constructor(context: SourceContext, plan: Plan, transfer: Transfer, set: ResourceSet, outcome: SetPlan) {
    this.#context = context;
    this.#plan = plan;
    this.#transfer = transfer;
    this.#set = set;
    this.#outcome = outcome;
    this.#id = outcome.before.id;
    // What a list that failed would have named is no stranger.
    const comparable = !set.packagesOnly && context.source.asOf === undefined && outcome.failures.length === 0;
    this.#sample = comparable && !context.options.dryRun ? SAMPLE : 0;
  }

  /** Whether to use every package that can help: for a new mirror of the whole set, and for one of the past. */
  get #eager(): boolean {
    const { mirror, source, result } = this.#context;
    const whole = takesAll(source.selection);
    return source.asOf !== undefined || (whole && result.adopted === 0 && mirror.state.totalsOf(this.#id).files === 0);
  }

  /** Before fetching one by one. In a dry run it only chooses. */
  async cheaply(): Promise<void> {
    await this.#lookForStrangers();
    if (this.separate || this.#context.options.dumps === false) return;
    const eager = this.#eager;
    const enough = (need: Amount): boolean => need.count > (eager ? 0 : FEW);
    const need = needOf(this.#plan.tasks(), this.#id);
    if (!enough(need)) return;
    const { before, after, method, listed = 0 } = this.#outcome;
    const incremental = method === "incremental" && before.position !== undefined;
    const repairs = incremental
      ? needOf(this.#plan.tasks(), this.#id, ({ ticket, carried }) => ticket === undefined || carried !== undefined)
      : need;
    const snapshot = enough(repairs) ? await this.#offered("snapshot") : [];
    if (snapshot.length > 0) {
      const done = this.#done();
      const rest = snapshot.filter((item) => !done.includes(sealOf(item)));
      const members =
        (Math.max(listed, this.#context.mirror.state.totalsOf(this.#id).files) * rest.length) / snapshot.length;
      const made = Math.max(...rest.slice(0, 1000).map((item) => item.until ?? item.from ?? Number.POSITIVE_INFINITY));
      const inDump = ({ claims }: Task): boolean => (claims[0]?.versions[0]?.lastmod ?? made) <= made;
      const pays = eager || paysOff(needOf(this.#plan.tasks(), this.#id, inDump), members, lengthOfAll(rest));
      await this.#take("snapshot", rest, need, eager, () => pays);
    }
    if (this.separate || (this.#context.options.dryRun && snapshot.length > 0)) return;
    const rest = snapshot.length > 0 ? needOf(this.#plan.tasks(), this.#id) : need;
    if (rest.count <= (this.#context.source.asOf === undefined ? FEW : 0)) return;
    const since = incremental ? before.position : (snapshot[0]?.from ?? after.floor);
    await this.#take(
      "changes",
      await this.#offered("changes", since),
      rest,
      this.#context.source.asOf !== undefined,
      (item) =>
        paysOff(needOf(this.#plan.changesBetween(item.from, item.until), this.#id), undefined, item.version.length),
    );
  }

  /** For a plan without work: whether the selection has nothing of the lists, and the dump other resources. */
  async holdsAllThatIsSelected(): Promise<boolean> {
    const { mirror, source } = this.#context;
    const empty = !takesAll(source.selection) && mirror.state.totalsOf(this.#id).files === 0;
    if (empty && this.#outcome.method === "baseline") await this.#lookForStrangers();
    return this.separate;
  }

  /** After fetching one by one has failed, for a set whose resources may be served in its packages alone. */
  async asLastResort(): Promise<void> {
    const { mirror, source } = this.#context;
    const failed = (url: string): boolean => mirror.state.retries.get([source.id, keyOf(url)]) !== undefined;
    for (const kind of ["snapshot", "changes"] as const) {
      for (const item of await this.#offered(kind, this.#outcome.after.floor)) {
        if (mirror.state.retries.size === 0) return;
        const found = await needByContents(this.#context, this.#plan, item, failed);
        if (found?.need.count !== 0) await this.#unpack(item, kind, failed);
      }
    }
  }

  async #offered(kind: Kind, since?: number): Promise<Package[]> {
    const { reporter, packagesUnpacked } = this.#context;
    try {
      if (kind === "snapshot") this.#snapshot ??= this.#set.snapshotPackages?.();
      const packages = await (kind === "snapshot" ? this.#snapshot : this.#set.changePackages?.(since));
      return packages?.filter(({ url }) => !packagesUnpacked.has(url)) ?? [];
    } catch (error) {
      reporter.warn("dump-unusable", `A dump of ${this.#set.url} is passed over. ${survivable(error).message}.`);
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
    if (offered.length === 0 || this.#bare >= MAX_BARE) return;
    const chosen: Package[] = [];
    for (const item of offered) {
      const found = all ? undefined : await needByContents(context, this.#plan, item);
      if (all || (found ? paysOff(found.need, found.members, item.version.length) : guess(item))) chosen.push(item);
    }
    const choice = describeChoice(chosen, offered, need);
    context.reporter.info(`${this.#set.url}: ${choice}`);
    const shown = context.result.sets.findLast(({ url }) => url === this.#set.url);
    if (shown) shown.reason += `; ${choice}`;
    for (const item of chosen) {
      if (context.options.dryRun) announce(context, item);
      else if (this.#plan.size > 0 && !this.separate && this.#bare < MAX_BARE) {
        const unpacked = await this.#unpack(item, kind);
        if (unpacked && kind === "snapshot") await this.#checkForStrangers(unpacked);
      }
    }
  }

  async #unpack(item: Package, kind: Kind, only?: (url: string) => boolean): Promise<Unpacked | undefined> {
    const context = this.#context;
    const { state } = context.mirror;
    const { floor } = this.#outcome.after;
    const current =
      kind === "snapshot" && (this.#set.packagesOnly || (floor !== undefined && (item.from ?? 0) >= floor));
    let unpacked: Unpacked | undefined;
    context.packagesUnpacked.add(item.url);
    try {
      await withPackage(context, item, undefined, async (file) => {
        unpacked = await unpack(context, this.#plan, this.#transfer, {
          item,
          file,
          kind,
          set: this.#id,
          authoritative: false,
          current,
          only,
        });
      });
    } catch (error) {
      const { code, message } = survivable(error);
      const bare = code === "manifest-missing";
      // A mirror of the past has no other way to its bytes, so it tries every package.
      if (bare && context.source.asOf === undefined) this.#bare++;
      const instead = bare
        ? "What the lists name is fetched one by one. For anything else in it, ask the Source's operator for manifests."
        : "Its resources are fetched one by one.";
      context.reporter.warn(
        code === "unsupported-format" ? code : "package-unusable",
        `${item.url}: ${message}. ${instead}`,
      );
      return undefined;
    }
    this.#bare = 0;
    if (kind === "snapshot")
      state.transaction(() => state.meta.put(unpackedKey(this.#id), [...this.#done(), sealOf(item)]));
    return unpacked;
  }

  #done(): string[] {
    return (this.#context.mirror.state.meta.get(unpackedKey(this.#id)) as string[] | undefined) ?? [];
  }

  /** With each listing, and for a set that gets its first resources from its changes. */
  async #lookForStrangers(): Promise<void> {
    const context = this.#context;
    const due = this.#outcome.method === "baseline" || context.mirror.state.totalsOf(this.#id).files === 0;
    if (due && this.#sample > 0) this.separate = await holdOthers(context, this.#plan, await this.#offered("snapshot"));
  }

  /** For packages whose manifests have no copies. */
  async #checkForStrangers({ familiar, stranger }: Unpacked): Promise<void> {
    if (familiar) this.#sample = 0;
    else if (stranger !== undefined && this.#sample-- > 0) this.separate = await isServed(this.#context, stranger);
  }
}

function sealOf({ url, seal }: Package): string {
  return digestOf(`${url} ${seal}`, 12);
}
