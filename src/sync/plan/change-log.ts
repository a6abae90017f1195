import { digestOf, hasHashes } from "../../core/hashes.js";
import type { Change, ChangeSink, CompoundItem, DocumentToRead, Listed, Version } from "../../core/vocabulary.js";
import { MAX_CHAIN, patchOf } from "../../formats/patch/links.js";
import { flattened } from "../../mirror/state/batches.js";
import { Contents, DocumentMemory } from "../../mirror/state/document-memory.js";
import type { Claim, Resource, SetRecord } from "../../mirror/state/records.js";
import { keyOf, under } from "../../mirror/state/table.js";
import { needsBytes } from "./compare.js";
import type { Plan } from "./plan.js";

const MAX_RIVALS = 8;

/** The last change of one URL. */
export interface LastChange {
  change: Change;
  /** Among all the changes read, for ties. */
  index: number;
  /** Whether an earlier run has applied it. */
  known: boolean;
  /** Present when another change may be the last: the versions that the others announced. */
  rivals?: Version[];
  /** Whether other changes of the URL were read with it. */
  several?: boolean;
  /** For a change without a hash: a digest of where it was read, and of those of its URL before it. */
  changeId?: string;
}

/** A patch applies to the version just before, so that one must not be lost with the change that announced it. */
function withEarlier(last: LastChange, before: LastChange): LastChange {
  const { version } = last.change;
  if (before.known || before.change.deleted || !patchOf(version)) return last;
  const { earlier = [], ...previous } = before.change.version;
  return {
    ...last,
    change: { ...last.change, version: { ...version, earlier: [...earlier, previous].slice(-MAX_CHAIN) } },
  };
}

/** Of two changes of a URL, in document order, the one that counts. */
function later(first: LastChange, second: LastChange): LastChange {
  const [a, b] = [first.change, second.change];
  if (b.current) return second;
  const secondWins = b.time > a.time || (b.time === a.time && !b.newestFirst);
  const [winner, loser] = secondWins ? [second, first] : [first, second];
  const untimed = Number(a.basis === "position") + Number(b.basis === "position");
  let certain: boolean;
  // Against the order of the document, only the times of the events themselves can be believed.
  if (b.time < a.time) certain = a.basis === "event" && b.basis === "event";
  // Nor can positions alone be, against the dates: the list may run newest first.
  else if (untimed === 2 && (b.version.lastmod ?? Number.NaN) < (a.version.lastmod ?? Number.NaN)) certain = false;
  // Some Sources list a deletion and a creation in a fixed order, whichever came first.
  else certain = a.deleted === b.deleted || untimed === 2 || (untimed === 0 && b.time > a.time);
  if (certain && secondWins) return withEarlier(second, first);
  // Of changes that read alike, the first are taken for the applied ones. But here the first is the latest.
  if (certain) return a.identity === b.identity && !second.known ? { ...first, known: false } : first;
  const rivals = [...(loser.change.deleted ? [] : [loser.change.version]), ...(first.rivals ?? [])];
  return { ...winner, known: first.known && second.known, rivals: rivals.slice(0, MAX_RIVALS) };
}

/** Reduces one set's changes to the last one of each URL, and recognises those that were applied before. */
export class ChangeLog implements ChangeSink {
  readonly memory: DocumentMemory;
  /** Whether every change of the last document read had been applied before. */
  repeated = false;
  documentsRead = 0;
  readonly #plan;
  readonly #set;
  readonly #scratch;
  readonly #useMemos;
  readonly #round;
  readonly #last;
  readonly #identities;
  #id;
  #index = 0;

  constructor(plan: Plan, { id: set, roundEnded }: SetRecord, useMemos: boolean) {
    this.#round = `${set} ${roundEnded}`;
    this.#plan = plan;
    this.#set = set;
    this.#scratch = plan.scratch;
    this.#useMemos = useMemos;
    this.#last = plan.scratch.table<[number, string], LastChange>("changes");
    this.#identities = plan.scratch.table<[number, string], number>("identities");
    this.#id = plan.scratch.newId();
    this.memory = new DocumentMemory(plan.context.state, set, "changes");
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
  }

  remember(key: string, memo: unknown): void {
    this.memory.remember(key, memo);
  }

  forget(key: string): void {
    this.memory.forget(key);
  }

  compound(items: Iterable<CompoundItem>): Promise<void> {
    return this.#plan.each(items, (item) => this.#plan.setItemClaim(this.#set, item));
  }

  async read(document: DocumentToRead<Change>): Promise<number> {
    const { selected, countRead } = this.#plan.context;
    const scratch = this.#scratch;
    this.documentsRead++;
    // Held back until the document has proved whole.
    const staged = scratch.spool<Change[]>();
    /** A digest of all the entries, of a list that runs newest first. */
    let edition = "";
    for await (const batch of document.items) {
      for (const { newestFirst, identity } of batch) if (newestFirst) edition = digestOf(edition + identity);
      staged.push(batch);
      countRead(batch.length);
    }
    // Counted, as the same change can be listed again for a new event.
    const applied = scratch.newId();
    await this.#plan.each(this.memory.contents(document.url), (identity) =>
      this.#identities.put([applied, identity], (this.#identities.get([applied, identity]) ?? 0) + 1),
    );
    const contents = new Contents(scratch);
    let recognised = 0;
    let count = 0;
    await this.#plan.each(flattened(staged), (change) => {
      // A new change at the top takes the place of an old one, so a place identifies a change only in one edition.
      if (change.newestFirst && change.basis === "position") change.identity = digestOf(edition + change.identity, 20);
      const times = change.current ? 0 : (this.#identities.get([applied, change.identity]) ?? 0);
      if (times > 0) {
        this.#identities.put([applied, change.identity], times - 1);
        recognised++;
      }
      count++;
      if (!change.current) contents.add(change.identity);
      if (selected(change.url)) this.#add({ change, index: this.#index++, known: times > 0 }, document.url);
    });
    scratch.transaction(() => staged.clear());
    this.memory.learn(document, contents);
    this.repeated = recognised > 0 && recognised === count;
    return recognised;
  }

  /** Puts the changes that were read since the last call into the plan, as `decide` has them. */
  addToPlan(decide: (last: LastChange, resource: Resource | undefined) => Claim | undefined): Promise<void> {
    const [plan, id] = [this.#plan, this.#id];
    const { state, source } = plan.context;
    this.#id = this.#scratch.newId();
    return plan.each(this.#last.values(under(id)), (last) => {
      const { url, time } = last.change;
      const resource = state.resource(url);
      const claim = decide(last, resource);
      if (!claim) return;
      // Today's resource can settle no doubt about the past.
      if (source.asOf !== undefined) claim.doubt = undefined;
      claim.repair = plan.claimOf(url, claim.set)?.repair;
      plan.setClaim(url, claim, resource, { stage: "change", time, index: last.index });
    });
  }

  #add(next: LastChange, document: string): void {
    const { url, identity } = next.change;
    const key: [number, string] = [this.#id, keyOf(url)];
    const before = this.#last.get(key);
    const last = before ? { ...later(before, next), several: true } : next;
    if (!hasHashes(last.change.version.hashes))
      last.changeId = digestOf([before?.changeId ?? this.#round, document, identity].join(" "), 12);
    this.#last.put(key, last);
  }
}
