// From a state of a compound item to a claim on each of its files, and to the item's next record.
import type { CompoundItem, ItemFile, Version } from "../../core/vocabulary.js";
import {
  type Claim,
  type ItemPart,
  type ItemRecord,
  NO_SET,
  partKey,
  type Resource,
  shownUrl,
  timeOfItem,
} from "../../mirror/state/records.js";
import { heldVersion, sameVersion } from "./compare.js";
import type { PlanContext } from "./context.js";

/** All that is asked for one file. */
export interface FileTask {
  /** The key of its record. */
  url: string;
  claims: Claim[];
  /** Present if it is on the retry list: the sets whose claims came from there and have not been renewed. */
  carried?: number[];
  /** Where a file's new version is at another URL: the old one's key on the new one's task, and `replaced` on its own. */
  replaces?: string;
  replaced?: boolean;
}

export function isCompound({ claims }: FileTask): boolean {
  return claims.some(({ item }) => item !== undefined);
}

/** The state that a record stands for. Inline content is not on record, and is left out. */
export function itemOfRecord({ state }: PlanContext, record: ItemRecord): CompoundItem {
  const { files: parts, kept, deleted, absent, updated = "", ...description } = record;
  const files = parts.map(({ key, type, inline, ...part }): ItemFile => {
    const resource = state.resource(key);
    const version = { hashes: {}, ...(resource && heldVersion(resource)), type };
    return { ...part, url: inline ? undefined : shownUrl(key), version };
  });
  return { ...description, updated, time: timeOfItem(record), files };
}

/** A task for a compound item, weighed against our record of that item. */
export class ItemChange {
  /** The held files that it lets go of, and then its selected ones. */
  readonly files: FileTask[] = [];
  /** Why it cannot be applied. */
  readonly fault: ItemFile["fault"];
  /** Whether its state is one that has not been applied. */
  readonly isNew: boolean = false;
  readonly #context;
  readonly #record: ItemRecord;
  /** Missing if the task only removes kept files, or if we hold something later. */
  readonly #item: CompoundItem | undefined;
  readonly #selected = new Map<string, ItemFile>();

  constructor(context: PlanContext, { url: id, claims, carried }: FileTask) {
    const record = context.state.item(context.source.id, id);
    const { set = NO_SET, item } = claims.find((claim) => claim.set !== NO_SET) ?? {};
    this.#context = context;
    this.#record = record ?? { id, feed: item?.feed, files: [] };
    const { files, kept = [] } = this.#record;
    const wanted: FileTask[] = [];
    if (item && !(record && supersedes(record, item))) {
      this.#item = item;
      this.isNew =
        !record || record.absent || item.deleted || item.time > timeOfItem(record) || record.feed !== item.feed;
      const unselected = this.#select(item);
      const names = new Set([...this.#selected.values()].map(({ name }) => name));
      const replaced = new Map<string, string>();
      for (const { key, name } of [...files, ...kept.filter((part) => names.has(part.name))]) {
        if (this.#selected.has(key)) continue;
        const kind = unselected.has(key) ? "released" : item.absent ? "absent" : "deleted";
        if (names.has(name)) replaced.set(name, key);
        this.files.push({ url: key, claims: [{ set, kind, versions: [] }], replaced: names.has(name) });
      }
      for (const [key, file] of this.#selected) {
        const resource = context.state.resource(key);
        const repair = resource && context.damaged?.(resource);
        const versions = [versionOf(file, item)];
        const claim: Claim = { set, kind: "hold", versions, announced: this.isNew, dated: true, repair };
        wanted.push({ url: key, claims: [claim], carried, replaces: replaced.get(file.name) });
        this.fault ??= file.fault;
      }
    }
    for (const { key } of claims.some((claim) => claim.set === NO_SET) ? kept : []) {
      if (this.#selected.has(key) || this.files.some(({ url }) => url === key)) continue;
      this.files.push({ url: key, claims: [{ set: NO_SET, kind: "absent", versions: [] }] });
    }
    this.files.push(...wanted);
  }

  /** Whether nothing is left to do. */
  get isMet(): boolean {
    const isHeld = ({ url, claims: [claim] }: FileTask): boolean =>
      claim?.versions[0] !== undefined && !claim.repair && !this.#differs(url, claim.versions[0]);
    return !this.isNew && this.files.every(isHeld);
  }

  heldFiles(): Resource[] {
    return [...this.#selected.keys()].flatMap((key) => this.#context.state.resource(key) ?? []);
  }

  /** The item's record once every file is as asked. */
  nextRecord(): ItemRecord {
    const { files, kept: earlier = [] } = this.#record;
    const tasks = new Map(this.files.map((task) => [task.url, task]));
    const isKept = ({ key }: ItemPart): boolean => {
      const { claims: [claim] = [], replaced } = tasks.get(key) ?? {};
      return this.#context.keepRemoved && !replaced && (claim?.kind === "deleted" || claim?.kind === "absent");
    };
    const staying = [...earlier.filter((part) => !tasks.has(part.key) || isKept(part)), ...files.filter(isKept)];
    const kept = staying.length > 0 ? staying : undefined;
    if (!this.#item) return { ...this.#record, kept };
    const { time, scope, deleted, absent, ...description } = this.#item;
    const { id, feed, updated } = description;
    if (deleted) return { id, feed, files: [], kept, deleted: updated, absent };
    return { ...description, files: this.#parts(), kept };
  }

  /** The record if only some files could be put in place: the change is still to come, and no file is forgotten. */
  unfinishedRecord(): ItemRecord {
    const parts = new Map([...this.#record.files, ...this.#parts()].map((part) => [part.key, part]));
    return { ...this.#record, files: [...parts.values()] };
  }

  /** Gives each file its key. Returns the keys of those that the user's selection leaves out. */
  #select(item: CompoundItem): Set<string> {
    // When a Source moves, so do its relative links, and that is no change of the files.
    const held = new Map(this.isNew ? [] : this.#record.files.map(({ name, key }) => [name, key]));
    const unselected = new Set<string>();
    for (const file of item.files) {
      const known = held.get(file.name);
      const same = known !== undefined && !this.#differs(known, versionOf(file, item));
      const key = same ? known : partKey(item.scope ?? "", item.id, file);
      if (this.#context.fileSelected(item.id, file)) this.#selected.set(key, file);
      else unselected.add(key);
    }
    return unselected;
  }

  #differs(key: string, version: Version): boolean {
    const resource = this.#context.state.resource(key);
    return !resource?.sets.length || sameVersion(version, resource) === false;
  }

  #parts(): ItemPart[] {
    return [...this.#selected].map(([key, { role, name, url, version, hreflang, isFormatOf, original }]) => {
      return { key, role, name, type: version.type, hreflang, isFormatOf, original, inline: !url || undefined };
    });
  }
}

/** Of two states with one time, a deletion is the later. */
function supersedes(record: ItemRecord, item: CompoundItem): boolean {
  if (record.absent || item.absent) return false;
  const held = timeOfItem(record);
  return item.time < held || (item.time === held && record.deleted !== undefined);
}

function versionOf({ version, url, inline, name }: ItemFile, { time }: CompoundItem): Version {
  return { ...version, lastmod: time, name, href: url, inline };
}
