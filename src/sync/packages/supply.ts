// Takes the bytes of a finished plan from packages, where that is cheaper or the only way.
import { rmSync } from "node:fs";
import { survivable } from "../../core/errors.js";
import { digestOf } from "../../core/hashes.js";
import type { Package, ResourceSet } from "../../core/vocabulary.js";
import { keyOf } from "../../mirror/table.js";
import type { SourceContext } from "../context.js";
import { DEFAULT_MAX_SIZE } from "../options.js";
import type { SetPlan } from "../plan/follow.js";
import type { Plan, Task } from "../plan/plan.js";
import { takesAll } from "../sources.js";
import { fetchResource } from "../transfer/fetch.js";
import { wantedOf } from "../transfer/receive.js";
import type { Transfer } from "../transfer/transfer.js";
import { type Amount, describeChoice, FEW, lengthOfAll, needByContents, needOf, paysOff } from "./choose-packages.js";
import { announce, withPackage } from "./package-file.js";
import { type Unpacked, type Unpacking, unpack } from "./unpack.js";

type Kind = Unpacking["kind"];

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

  constructor(context: SourceContext, plan: Plan, transfer: Transfer, set: ResourceSet, outcome: SetPlan) {
    this.#context = context;
    this.#plan = plan;
    this.#transfer = transfer;
    this.#set = set;
    this.#outcome = outcome;
    this.#id = outcome.before.id;
  }

  /** Whether to use every package that can help: for a new mirror of the whole set, and for one of the past. */
  get #eager(): boolean {
    const { mirror, source, result } = this.#context;
    const whole = takesAll(source.selection);
    return source.asOf !== undefined || (whole && result.adopted === 0 && mirror.state.totalsOf(this.#id).files === 0);
  }

  /** Before fetching one by one. In a dry run it only chooses. */
  async cheaply(): Promise<void> {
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
      const packages = await (kind === "snapshot" ? this.#set.snapshotPackages?.() : this.#set.changePackages?.(since));
      return packages?.filter(({ url }) => !packagesUnpacked.has(url)) ?? [];
    } catch (error) {
      reporter.warn("dump-unusable", `A dump of ${this.#set.url} is passed over. ${survivable(error).message}.`);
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
    if (offered.length === 0) return;
    const chosen: Package[] = [];
    for (const item of offered) {
      const found = all ? undefined : await needByContents(context, this.#plan, item);
      if (all || (found ? paysOff(found.need, found.members, item.version.length) : guess(item))) chosen.push(item);
    }
    const choice = describeChoice(chosen, offered, need);
    context.reporter.info(`${this.#set.url}: ${choice}`);
    const shown = context.result.sets.findLast(({ url }) => url === this.#set.url);
    if (shown) shown.reason += `; ${choice}`;
    for (const [index, item] of chosen.entries()) {
      if (context.options.dryRun) announce(context, item);
      else if (this.#plan.size > 0 && !this.separate) {
        const unpacked = await this.#unpack(item, kind);
        if (unpacked && index === 0 && kind === "snapshot") await this.#checkForStrangers(unpacked);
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
      context.reporter.warn(
        code === "unsupported-format" ? code : "package-unusable",
        `${item.url}: ${message}. Its resources are fetched one by one.`,
      );
      return undefined;
    }
    if (kind === "snapshot")
      state.transaction(() => state.meta.put(unpackedKey(this.#id), [...this.#done(), sealOf(item)]));
    return unpacked;
  }

  #done(): string[] {
    return (this.#context.mirror.state.meta.get(unpackedKey(this.#id)) as string[] | undefined) ?? [];
  }

  /** WEKO lists records and dumps their files. An old dump also has unlisted members, but those are no longer served. */
  async #checkForStrangers({ familiar, stranger }: Unpacked): Promise<void> {
    const context = this.#context;
    if (familiar > 0 || stranger === undefined || this.#set.packagesOnly || context.source.asOf !== undefined) return;
    try {
      const wanted = wantedOf(stranger, [{ hashes: {} }], undefined, context.options.maxSize ?? DEFAULT_MAX_SIZE);
      const received = await fetchResource(context, stranger, { wanted, onBytes: () => {} });
      if (received) rmSync(received.temp, { force: true });
      this.separate = true;
    } catch (error) {
      survivable(error);
    }
  }
}

function sealOf({ url, seal }: Package): string {
  return digestOf(`${url} ${seal}`, 12);
}
