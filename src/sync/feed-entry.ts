// From an event of a feed to the operations that apply it.
import { rmSync } from "node:fs";
import { RsmirrorError, survivable } from "../core/errors.js";
import { digestOf } from "../core/hashes.js";
import type { FeedEvent, FeedFile } from "../core/vocabulary.js";
import type { Operation } from "../mirror/commit.js";
import { Layout } from "../mirror/layout.js";
import type { Claim, EntryRecord, Resource } from "../mirror/records.js";
import { keyOf } from "../mirror/table.js";
import { sameVersion } from "./compare.js";
import type { SourceContext } from "./context.js";
import { Decision } from "./decide.js";
import { timeOf } from "./feed-walk.js";
import { fetchResource } from "./fetch.js";
import type { Plan } from "./plan.js";
import { receive } from "./receive.js";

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

/** One event, weighed against our record of its entry. */
export class EntryChange {
  readonly event: FeedEvent;
  readonly record: EntryRecord | undefined;
  /** The selected files by their keys. Two entries may link one URL, so a fragment tells their copies apart. */
  readonly files = new Map<string, FeedFile>();
  /** The keys of the held files that the event has no more. */
  readonly dropped: string[];
  readonly #released = new Set<string>();
  readonly #context;

  constructor(context: SourceContext, event: FeedEvent) {
    const { source, mirror, selected } = context;
    this.#context = context;
    this.event = event;
    this.record = mirror.state.entries.get([source.id, keyOf(event.id)]);
    for (const file of event.files) {
      const key = `${file.url ?? source.url}#${digestOf(`${event.feed}\n${event.id}\n${file.name}`, 16)}`;
      if (selected(file.url ?? file.name)) this.files.set(key, file);
      else this.#released.add(key);
    }
    this.dropped = this.record?.files.filter((key) => !this.files.has(key)) ?? [];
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
    const differs = ([key, { version }]: [string, FeedFile]): boolean => {
      const resource = this.#context.mirror.state.resource(key);
      return !resource || sameVersion({ ...version, lastmod: this.event.time }, resource) === false;
    };
    return [...this.files].filter(differs).map(([key]) => key);
  }

  /** The keys of the held files that would go. */
  leaving(): string[] {
    return this.dropped.filter((key) => !this.#released.has(key));
  }

  /** Gets and verifies every file, or throws and leaves nothing behind. */
  async operations(plan: Plan, set: number, damaged: (resource: Resource) => boolean): Promise<Operation[]> {
    const { source, mirror } = this.#context;
    const { event, news } = this;
    const operations: Operation[] = [];
    for (const url of this.dropped) {
      const claims: Claim[] = [{ set, kind: this.#released.has(url) ? "released" : "deleted", versions: [] }];
      operations.push(new Decision(this.#context, plan, { url, claims }).withoutBytes() as Operation);
    }
    try {
      if (event.fault) throw new RsmirrorError(event.fault.code, event.fault.message);
      for (const [key, file] of this.files) {
        const resource = mirror.state.resource(key);
        const versions = [{ ...file.version, lastmod: event.time }];
        const claim: Claim = { set, kind: "hold", versions, announced: news, repair: resource && damaged(resource) };
        operations.push(await this.#obtain(plan, key, file, claim));
      }
    } catch (error) {
      for (const operation of operations) if (operation.kind === "store") rmSync(operation.temp, { force: true });
      throw error;
    }
    // The first is journalled even if its bytes stay, so that readers of the journal learn of every event.
    for (const [index, operation] of operations.entries()) {
      operation.entry = { id: event.id, announce: news && index === 0 };
    }
    const entry = { id: event.id, record: this.#record() };
    return [...operations, { url: event.id, source: source.id, kind: "settle", entry }];
  }

  async #obtain(plan: Plan, key: string, { name, url, inline = "" }: FeedFile, claim: Claim): Promise<Operation> {
    const context = { ...this.#context, layout: new NamedLayout(this.#context.source.map, name) };
    const decision = new Decision(context, plan, { url: key, claims: [claim] });
    try {
      return (
        decision.withoutBytes() ??
        (await decision.withBytes((wanted) =>
          url === undefined
            ? receive(context.mirror, wanted, [Buffer.from(inline, "base64")], this.event.time)
            : fetchResource(context, url, { wanted, onBytes: () => {} }),
        ))
      );
    } catch (error) {
      const { code, message } = survivable(error);
      throw new RsmirrorError(code, `${url ?? "its content"}: ${message}`);
    }
  }

  #record(): EntryRecord {
    const { id, feed, updated, published, title, summary, deleted, absent } = this.event;
    if (deleted) return { id, feed, files: [], deleted: updated, absent };
    const parts = [...this.files.values()].map(({ role, name, url, version, hreflang, isFormatOf }) => {
      return { role, name, url, type: version.type, hreflang, isFormatOf };
    });
    return { id, feed, updated, published, title, summary, files: [...this.files.keys()], parts };
  }
}
