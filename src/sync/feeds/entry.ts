// From an event of a feed to the operations that apply it.
import { rmSync } from "node:fs";
import { RsmirrorError, survivable } from "../../core/errors.js";
import { sameHashes } from "../../core/hashes.js";
import { Reporter } from "../../core/reporter.js";
import type { FeedEvent, FeedFile } from "../../core/vocabulary.js";
import type { Operation } from "../../mirror/commit.js";
import {
  type Claim,
  type EntryPart,
  type EntryRecord,
  partKey,
  type Resource,
  shownUrl,
} from "../../mirror/state/records.js";
import { Layout } from "../../mirror/tree/layout.js";
import { sameVersion } from "../plan/compare.js";
import type { Plan } from "../plan/plan.js";
import { Decision } from "../transfer/decide.js";
import { fetchResource } from "../transfer/fetch.js";
import { receive } from "../transfer/receive.js";
import { type FeedContext, recordOf, timeOf } from "./context.js";

/** Puts a file where its name goes, whatever its URL. */
class NamedLayout extends Layout {
  readonly #name;

  constructor(map: Record<string, string>, name: string) {
    super(map);
    this.#name = name;
  }

  override pathOf(): string {
    return super.pathOf(this.#name);
  }
}

/** Passes on the warnings about one file, with its URL in place of its key. */
class FileReporter extends Reporter {
  readonly #outer;
  readonly #key;

  constructor(outer: Reporter, key: string) {
    super();
    this.#outer = outer;
    this.#key = key;
  }

  override warn(code: string, message: string): void {
    this.#outer.warn(code, message.split(this.#key).join(shownUrl(this.#key)));
  }
}

/** One event, weighed against our record of its entry. */
export class EntryChange {
  readonly event: FeedEvent;
  readonly record: EntryRecord | undefined;
  /** The selected files by their keys. */
  readonly files = new Map<string, FeedFile>();
  /**
   * What becomes of the held files that are not among those, by their keys. One that is `replaced` gives way to a
   * version at another URL, and so goes even under `--no-delete`.
   */
  readonly dropped = new Map<string, "deleted" | "replaced" | "released">();
  /** Why the event cannot be applied. */
  readonly fault: FeedFile["fault"];
  readonly #context;

  constructor(context: FeedContext, event: FeedEvent) {
    this.#context = context;
    this.event = event;
    this.record = recordOf(context, event.id);
    const { files = [], kept = [] } = this.record ?? {};
    const held = new Map(this.news ? [] : files.map(({ name, key }) => [name, key]));
    const released = new Set<string>();
    const names = new Set<string>();
    for (const file of event.files) {
      // When a feed moves, so do its relative links, and that is no change of the files.
      const known = held.get(file.name);
      const key =
        known && !this.#differs(known, file) ? known : partKey(context.source.feed?.scope ?? "", event.id, file);
      if (!context.takes(event.id, file)) released.add(key);
      else {
        this.files.set(key, file);
        names.add(file.name);
        this.fault ??= file.fault;
      }
    }
    for (const { key, name } of [...files, ...kept.filter(({ name }) => names.has(name))]) {
      if (this.files.has(key)) continue;
      this.dropped.set(key, released.has(key) ? "released" : names.has(name) ? "replaced" : "deleted");
    }
  }

  /** Whether we hold something later. */
  get superseded(): boolean {
    const { record, event } = this;
    if (!record || record.absent || event.absent) return false;
    const held = timeOf(record);
    return event.time < held || (event.time === held && record.deleted !== undefined);
  }

  /** Whether the event is one that has not been applied. */
  get news(): boolean {
    const { record, event } = this;
    if (!record || record.absent || event.deleted || event.time > timeOf(record)) return true;
    return record.feed !== event.feed;
  }

  /** The keys of the files that are not on record as the event has them. */
  differing(): string[] {
    return [...this.files].filter(([key, file]) => this.#differs(key, file)).map(([key]) => key);
  }

  /** The keys of the held files that would go, with none in their place. */
  leaving(): string[] {
    return [...this.dropped].filter(([, fate]) => fate === "deleted").map(([key]) => key);
  }

  /** Gets and verifies every file, or throws and leaves nothing behind. */
  async operations(plan: Plan, set: number, damaged: (resource: Resource) => boolean): Promise<Operation[]> {
    const { source, mirror } = this.#context;
    const { event, news, fault } = this;
    if (fault) throw new RsmirrorError(fault.code, fault.message);
    const operations = [...this.dropped].map(([url, kind]): Operation => {
      if (kind === "replaced") return { url, source: source.id, kind: "remove" };
      return new Decision(this.#context, plan, {
        url,
        claims: [{ set, kind, versions: [] }],
      }).withoutBytes() as Operation;
    });
    try {
      for (const [key, file] of this.files) {
        const resource = mirror.state.resource(key);
        const versions = [{ ...file.version, lastmod: event.time }];
        const repair = resource && damaged(resource);
        const claim: Claim = { set, kind: "hold", versions, announced: news, dated: true, repair };
        operations.push(await this.#obtain(plan, key, file, claim));
      }
    } catch (error) {
      for (const operation of operations) if (operation.kind === "store") rmSync(operation.temp, { force: true });
      throw error;
    }
    // If no bytes change, the first file is journalled all the same, so that readers of the journal learn of the event.
    const announced = news && !operations.some((operation) => this.#changesBytes(operation));
    for (const [index, operation] of operations.entries()) {
      operation.entry = { id: event.id, announce: announced && index === this.dropped.size };
    }
    const entry = { id: event.id, record: this.#record() };
    return [...operations, { url: event.id, source: source.id, kind: "settle", entry }];
  }

  /** The record for when only some files could be put in place: the event is still to come, and no file is forgotten. */
  unfinished(): EntryRecord {
    const { id, feed } = this.event;
    const { record = { id, feed, files: [] } } = this;
    const parts = new Map([...record.files, ...this.#parts()].map((part) => [part.key, part]));
    return { ...record, files: [...parts.values()] };
  }

  #differs(key: string, { version }: FeedFile): boolean {
    const resource = this.#context.mirror.state.resource(key);
    return !resource?.sets.length || sameVersion({ ...version, lastmod: this.event.time }, resource) === false;
  }

  #changesBytes(operation: Operation): boolean {
    if (operation.kind !== "store" && operation.kind !== "adopt") return operation.kind === "remove";
    return !sameHashes(this.#context.mirror.state.resource(operation.url)?.hashes ?? {}, operation.content.hashes);
  }

  async #obtain(plan: Plan, key: string, { name, url, inline = "" }: FeedFile, claim: Claim): Promise<Operation> {
    const { source, reporter } = this.#context;
    const own = { layout: new NamedLayout(source.map, name), reporter: new FileReporter(reporter, key) };
    const decision = new Decision({ ...this.#context, ...own }, plan, { url: key, claims: [claim] });
    try {
      return (
        decision.withoutBytes() ??
        (await decision.withBytes((wanted) =>
          url === undefined
            ? receive(this.#context.mirror, wanted, [Buffer.from(inline, "base64")], this.event.time)
            : fetchResource(this.#context, url, { wanted, onBytes: () => {} }),
        ))
      );
    } catch (error) {
      const { code, message } = survivable(error);
      throw new RsmirrorError(code, `${url ?? "its content"}: ${message}`);
    }
  }

  #parts(): EntryPart[] {
    return [...this.files].map(([key, { role, name, url, version, hreflang, isFormatOf, original }]) => {
      return { key, role, name, type: version.type, hreflang, isFormatOf, original, inline: !url || undefined };
    });
  }

  #record(): EntryRecord {
    const { id, feed, updated, published, original, title, summary, attribution, deleted, absent } = this.event;
    const { files: before = [], kept: earlier = [] } = this.record ?? {};
    const keeping = this.#context.options.delete === false;
    const staying = [
      ...earlier.filter(({ key }) => !this.files.has(key) && !this.dropped.has(key)),
      ...before.filter(({ key }) => keeping && this.dropped.get(key) === "deleted"),
    ];
    const kept = staying.length > 0 ? staying : undefined;
    if (deleted) return { id, feed, files: [], kept, deleted: updated, absent };
    return { id, feed, updated, published, original, title, summary, attribution, files: this.#parts(), kept };
  }
}
