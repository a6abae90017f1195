import { hasHashes } from "../../core/hashes.js";
import type { DocumentToRead, Listed, ListingSink, Version } from "../../core/vocabulary.js";
import { Contents, DocumentMemory } from "../../mirror/state/document-memory.js";
import type { Claim, Resource } from "../../mirror/state/records.js";
import type { IdSet } from "../../mirror/state/scratch.js";
import { heldVersion, isComparable, isMet, needsBytes, sameVersion } from "./compare.js";
import type { Plan } from "./plan.js";

/** Compares one set's listing with the state. An entry that is as we hold it costs one look-up and one bit. */
export class ListingDiff implements ListingSink {
  readonly memory: DocumentMemory;
  /** How many entries have been read, selected or not. */
  entries = 0;
  readonly #state;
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

  constructor(plan: Plan, set: number, useMemos: boolean, packaged: boolean) {
    this.#packaged = packaged;
    this.#state = plan.context.state;
    this.#plan = plan;
    this.#set = set;
    this.#useMemos = useMemos;
    this.#seen = plan.scratch.idSet();
    this.memory = new DocumentMemory(this.#state, set, "listing");
  }

  /** Whether the listing is the one that was applied last. */
  get allUnchanged(): boolean {
    return this.#partsRead === 0 && this.#unchanged.length > 0 && this.memory.allUnchanged;
  }

  get unlisted(): number {
    return this.#state.totalsOf(this.#set).files - this.#seen.size;
  }

  isUnlisted(url: string): boolean {
    const resource = this.#state.resource(url);
    return resource?.sets.includes(this.#set) === true && !this.#seen.has(resource.id);
  }

  selects(url: string): boolean {
    return this.#plan.context.selected(url);
  }

  needs(item: Listed): boolean {
    return needsBytes(this.#plan.context, item);
  }

  recall<Memo>(url: string): Memo | undefined {
    return this.#useMemos ? this.memory.recall(url) : undefined;
  }

  unchanged(url: string, memo: unknown): void {
    this.memory.keep(url, memo);
    this.#unchanged.push(url);
  }

  async read(document: DocumentToRead<Listed>): Promise<number> {
    const plan = this.#plan;
    const { source, selected, countRead } = plan.context;
    const retrying = this.#state.retryCount(source.id) > 0;
    const contents = new Contents(plan.scratch);
    let comparable = true;
    let known = 0;
    const { detail } = plan.context.reporter;
    // The claims of a document that does not prove whole are taken back.
    await plan.allOrNothing(document.items, (batch) => {
      for (const { url, version } of batch) {
        if (!selected(url)) {
          detail?.("decision", url, `${url}: passed over, as it is not selected`);
          continue;
        }
        contents.add(url);
        comparable &&= isComparable(version);
        const resource = this.#state.resource(url);
        const claim = this.#hold(version, resource);
        if (resource) this.see(resource);
        // An entry in the held version ends a retry from an earlier run, but not the claim of an earlier entry.
        if (resource && isMet(claim, resource) && !(retrying && plan.task(url)?.carried?.includes(this.#set))) {
          plan.confirm(resource);
          detail?.("decision", url, `${url}: kept, as it is listed in the version that we hold`);
          known++;
        } else this.#list(url, claim, resource);
      }
      this.entries += batch.length;
      countRead(batch.length);
    });
    this.#partsRead++;
    // Entries with nothing to compare are asked for each time, so an unchanged list must be read again for them.
    // An unchanged package, though, has the same bytes.
    if (comparable || this.#packaged) this.memory.learn(document, contents);
    return known;
  }

  /** Accounts for the resources of the parts that were not read again. */
  async replayUnchanged(): Promise<void> {
    for (const part of this.#unchanged) {
      await this.#plan.each(this.memory.contents(part), (url) => {
        const resource = this.#state.resource(url);
        const pending = this.#plan.claimOf(url, this.#set);
        if (resource) this.see(resource);
        if (pending) this.#plan.setClaim(url, pending, resource);
        else if (resource?.sets.includes(this.#set)) this.#plan.confirm(resource);
        // A change has removed it since. Unless that change is still offered, only the resource can say who is right.
        else this.#plan.setClaim(url, { ...this.#hold({ hashes: {} }), doubt: true }, resource);
      });
    }
  }

  see(resource: Resource): void {
    if (resource.sets.includes(this.#set)) this.#seen.add(resource.id);
  }

  /** Accounts for a task that has been committed while the reading goes on. */
  settled(url: string): void {
    const resource = this.#state.resource(url);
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
    await this.#plan.each(this.#plan.tasks(), ({ url, claims }) => {
      const claim = claims.find(({ set, kind, doubt }) => set === this.#set && kind === "hold" && !doubt);
      const resource = this.#state.resource(url);
      const [version] = claim?.versions ?? [];
      if (!claim || !version || (resource && sameVersion(version, resource))) return;
      const pending = this.#state.retry(this.#plan.context.source.id, url)?.claims.flatMap((old) => old.versions);
      const ours = [...(pending?.slice(0, 2) ?? []), ...(resource ? [heldVersion(resource)] : [])];
      // Without a hash to decide, the first is recorded, and ours is the later one.
      const versions = hasHashes(version.hashes) ? [version, ...ours] : [...ours, version];
      this.#plan.setClaim(url, { ...claim, versions, doubt: true }, resource);
    });
  }

  /**
   * For a listing that was read whole: claims the absence of what it lacks. With `doubt`, the resources are asked.
   * What a `partial` one lacks is asked too, but is not absent.
   */
  async sweep(doubt: boolean, partial = false): Promise<void> {
    const { source } = this.#plan.context;
    const set = this.#set;
    await this.#plan.each(this.#state.retriesOf(source.id), ({ url }) => {
      const claim = this.#plan.task(url)?.carried?.includes(set) ? this.#plan.claimOf(url, set) : undefined;
      if (claim && doubt) this.#plan.setClaim(url, { ...claim, doubt }, this.#state.resource(url));
      else if (claim) this.#plan.withdraw(url, set);
    });
    let unaccounted = this.#overcounted ? Number.POSITIVE_INFINITY : this.unlisted;
    if (unaccounted <= 0) return;
    await this.#plan.each(
      this.#state.resourcesExcept((id) => this.#seen.has(id)),
      (resource) => {
        if (!resource?.sets.includes(set)) return true;
        const claim: Claim = {
          set,
          kind: partial ? "hold" : "absent",
          versions: doubt ? [heldVersion(resource)] : [],
          doubt: doubt || undefined,
        };
        if (!this.#plan.claimOf(resource.url, set))
          this.#plan.setClaim(resource.url, claim, resource, { stage: "absence" });
        return --unaccounted > 0;
      },
    );
  }

  #list(url: string, claim: Claim, resource: Resource | undefined): void {
    const task = this.#plan.task(url);
    const earlier = task?.claims.find(({ set }) => set === this.#set);
    if (earlier && task?.carried?.includes(this.#set)) {
      // The listing cannot tell us that a file is still damaged, or that a change it does not show is still owed.
      claim.repair ??= earlier.repair;
      claim.announced = earlier.announced;
    } else if (earlier) {
      // Listed twice, as happens when a resource changes while the list is made. Either version may be the one served.
      const version = claim.versions[0] as Version;
      const versions = [version, ...earlier.versions.filter((other) => !sameVersion(version, other))];
      claim.versions = versions.toSorted((a, b) => (b.lastmod ?? 0) - (a.lastmod ?? 0)).slice(0, 4);
    }
    this.#plan.setClaim(url, claim, resource);
  }

  #hold(version: Version, held?: Resource): Claim {
    const { source, damaged } = this.#plan.context;
    // Where links are followed, an entry that has lost its last link is news too.
    if (source.selection.follow && !version.dateOnly) version.links ??= [];
    const claim: Claim = { set: this.#set, kind: "hold", versions: [version] };
    // Bytes that are at hand spare a damaged file a request of its own.
    if (held && version.inline !== undefined && damaged?.(held)) claim.repair = true;
    return claim;
  }
}
