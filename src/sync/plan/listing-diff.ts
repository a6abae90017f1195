import { hasHashes } from "../../core/hashes.js";
import type { DocumentSink, Listed, Version } from "../../core/vocabulary.js";
import { type Claim, RESOURCE_CODEC, type Resource, storedResourceId } from "../../mirror/state/records.js";
import type { IdSet } from "../../mirror/state/scratch.js";
import { keyOf, under } from "../../mirror/state/table.js";
import { Tree } from "../../mirror/tree/files.js";
import type { SourceContext } from "../context.js";
import { flattened, inBatches } from "./batches.js";
import { heldVersion, isComparable, isMet, sameVersion } from "./compare.js";
import { Contents, DocumentMemory } from "./memory.js";
import type { Plan } from "./plan.js";

/** Compares one set's listing with the state. An entry that is as we hold it costs one look-up and one bit. */
export class ListingDiff implements DocumentSink<Listed> {
  readonly memory: DocumentMemory;
  /** How many entries have been read, selected or not. */
  entries = 0;
  readonly #context;
  readonly #plan;
  readonly #set;
  readonly #useMemos;
  /** The set's resources that have been accounted for. */
  readonly #seen: IdSet;
  readonly #unchanged: string[] = [];
  #partsRead = 0;
  readonly #packaged;
  /** Whether some that were seen have left the set since. */
  #overcounted = false;

  constructor(context: SourceContext, plan: Plan, set: number, useMemos: boolean, packaged: boolean) {
    this.#packaged = packaged;
    this.#context = context;
    this.#plan = plan;
    this.#set = set;
    this.#useMemos = useMemos;
    this.#seen = plan.scratch.idSet();
    this.memory = new DocumentMemory(context.mirror.state, set, "listing");
  }

  /** Whether the listing is the one that was applied last. */
  get allUnchanged(): boolean {
    return this.#partsRead === 0 && this.#unchanged.length > 0 && this.memory.allUnchanged;
  }

  recall<Memo>(url: string): Memo | undefined {
    return this.#useMemos ? this.memory.recall(url) : undefined;
  }

  unchanged<Memo>(url: string, memo: Memo): void {
    this.memory.learn(url, memo);
    this.#unchanged.push(url);
  }

  async read<Memo>(document: string, items: AsyncIterable<Listed[]>, memo: () => Memo): Promise<number> {
    const { mirror, selected, options } = this.#context;
    const { scratch } = this.#plan;
    const retrying = mirror.state.retries.size > 0;
    const contents = new Contents(scratch);
    // Held back until the document has proved whole.
    const differing = scratch.spool<Listed[]>();
    let comparable = true;
    let known = 0;
    for await (const batch of items) {
      const rest = batch.filter(({ url, version }) => {
        if (!selected(url)) return false;
        contents.add(url);
        comparable &&= isComparable(version);
        const resource = mirror.state.resource(url);
        if (!resource) return true;
        this.see(resource);
        if (!isMet(this.#hold(version), resource) || (retrying && this.#plan.task(url))) return true;
        this.#plan.confirmed.add(resource.id);
        known++;
        return false;
      });
      if (rest.length > 0) differing.push(rest);
      this.entries += batch.length;
      this.#context.countRead(batch.length);
    }
    await inBatches(scratch, options.signal, flattened(differing), (item) => this.#list(item));
    scratch.transaction(() => differing.clear());
    this.#partsRead++;
    // Entries with nothing to compare are asked for each time, so an unchanged list must be read again for them.
    // An unchanged package, though, has the same bytes.
    if (comparable || this.#packaged) this.memory.learn(document, memo(), contents);
    return known;
  }

  /** Accounts for the resources of the parts that were not read again. */
  async replayUnchanged(): Promise<void> {
    const { mirror, options } = this.#context;
    for (const part of this.#unchanged) {
      await inBatches(this.#plan.scratch, options.signal, flattened<string>(this.memory.contents(part)), (url) => {
        const resource = mirror.state.resource(url);
        const pending = this.#plan.claimOf(url, this.#set);
        if (resource) this.see(resource);
        if (pending) this.#plan.want(url, pending, resource);
        else if (resource?.sets.includes(this.#set)) this.#plan.confirmed.add(resource.id);
        // A change has removed it since. Unless that change is still offered, only the resource can say who is right.
        else this.#plan.want(url, { ...this.#hold({ hashes: {} }), doubt: true }, resource);
      });
    }
  }

  see(resource: Resource): void {
    if (resource.sets.includes(this.#set)) this.#seen.add(resource.id);
  }

  /** Accounts for a task that has been committed while the reading goes on. */
  settled(url: string): void {
    const resource = this.#context.mirror.state.resource(url);
    if (resource?.sets.includes(this.#set)) this.see(resource);
    else this.#overcounted = true;
  }

  /** What the listing, and the changes applied over it so far, say that a URL is. Undefined if they lack it. */
  versionOf(url: string, resource: Resource | undefined): Version | undefined {
    const task = this.#plan.task(url);
    const claim = task?.carried?.includes(this.#set) ? undefined : task?.claims.find(({ set }) => set === this.#set);
    if (claim) return claim.kind === "hold" ? claim.versions[0] : undefined;
    return resource && this.#seen.has(resource.id) ? heldVersion(resource) : undefined;
  }

  /** For a listing that may be older than what we hold: each difference is put to the resource itself. */
  async doubtDifferences(): Promise<void> {
    const { mirror, options } = this.#context;
    await inBatches(this.#plan.scratch, options.signal, this.#plan.tasks(), ({ url, claims }) => {
      const claim = claims.find(({ set, kind, doubt }) => set === this.#set && kind === "hold" && !doubt);
      const resource = mirror.state.resource(url);
      const [version] = claim?.versions ?? [];
      if (!claim || !version || (resource && sameVersion(version, resource))) return;
      const pending = mirror.state.retries
        .get([this.#context.source.id, keyOf(url)])
        ?.claims.flatMap((old) => old.versions);
      const ours = [...(pending?.slice(0, 2) ?? []), ...(resource ? [heldVersion(resource)] : [])];
      // Without a hash to decide, the first is recorded, and ours is the later word.
      const versions = hasHashes(version.hashes) ? [version, ...ours] : [...ours, version];
      this.#plan.want(url, { ...claim, versions, doubt: true }, resource);
    });
  }

  /** For a listing that was read whole: claims the absence of what it lacks. With `doubt`, the resources are asked. */
  async sweep(doubt: boolean): Promise<void> {
    const { mirror, options, source } = this.#context;
    const { scratch } = this.#plan;
    const set = this.#set;
    await inBatches(scratch, options.signal, mirror.state.retries.values(under(source.id)), ({ url }) => {
      const claim = this.#plan.task(url)?.carried?.includes(set) ? this.#plan.claimOf(url, set) : undefined;
      if (claim && doubt) this.#plan.want(url, { ...claim, doubt }, mirror.state.resource(url));
      else if (claim) this.#plan.withdraw(url, set);
    });
    let unaccounted = this.#overcounted ? Number.POSITIVE_INFINITY : mirror.state.totalsOf(set).files - this.#seen.size;
    if (unaccounted <= 0) return;
    await inBatches(scratch, options.signal, mirror.state.resources.stored(), ({ key, value }) => {
      if (this.#seen.has(storedResourceId(value))) return true;
      const resource = RESOURCE_CODEC.decode(value, key);
      if (!resource.sets.includes(set)) return true;
      const claim: Claim = {
        set,
        kind: "absent",
        versions: doubt ? [heldVersion(resource)] : [],
        doubt: doubt || undefined,
      };
      if (!this.#plan.claimOf(resource.url, set)) this.#plan.want(resource.url, claim, resource, { stage: "absence" });
      return --unaccounted > 0;
    });
  }

  /** Claims the repair of each file that has gone from the disk or changed its size. */
  async checkDisk(): Promise<void> {
    const { mirror, options } = this.#context;
    const tree = new Tree(mirror.root);
    await inBatches(this.#plan.scratch, options.signal, mirror.state.resources.values(), (resource) => {
      if (!resource.sets.includes(this.#set) || tree.file(resource.path)?.size === resource.length) return;
      const claim = this.#plan.claimOf(resource.url, this.#set) ?? this.#hold(heldVersion(resource));
      if (claim.kind === "hold") this.#plan.want(resource.url, { ...claim, repair: true }, resource);
    });
  }

  #list({ url, version }: Listed): void {
    const task = this.#plan.task(url);
    const earlier = task?.claims.find(({ set }) => set === this.#set);
    const claim = this.#hold(version);
    if (earlier && task?.carried?.includes(this.#set)) {
      // The listing cannot tell us that a file is still damaged, or that a change it does not show is still owed.
      claim.repair = earlier.repair;
      claim.announced = earlier.announced;
    } else if (earlier) {
      // Listed twice, as happens when a resource changes while the list is made. Either version may be the one served.
      const versions = [version, ...earlier.versions.filter((other) => !sameVersion(version, other))];
      claim.versions = versions.toSorted((a, b) => (b.lastmod ?? 0) - (a.lastmod ?? 0)).slice(0, 4);
    }
    this.#plan.want(url, claim, this.#context.mirror.state.resource(url));
  }

  #hold(version: Version): Claim {
    return { set: this.#set, kind: "hold", versions: [version] };
  }
}
