import { type CommitResult, commit, type Operation } from "./commit.js";
import type { Mirror } from "./mirror.js";
import { GROUP_SIZE } from "./state/flush-pace.js";

/** A group that is not full is committed when it has this many bytes, or has waited this long and the state has rested. */
const GROUP = { bytes: 64_000_000, milliseconds: 500 };
/** With this many waiting, the disk cannot keep up, and `add` asks its callers to wait. */
const BACKLOG = 6 * GROUP_SIZE.usual;

interface Waiting<Tag> {
  /** Operations that change together or not at all. */
  operations: Operation[];
  rank: number;
  tag: Tag;
}

export interface CommitListener<Tag> {
  committed(tag: Tag, operations: Operation[], outcomes: CommitResult["outcomes"]): void;
  displaced(file: CommitResult["displaced"][number]): void;
  /** A commit failed. Nothing more will be committed, and `flush` throws the error. */
  failed(error: unknown): void;
}

/** Commits operations in groups, one group at a time, so that many files share the cost of each sync. */
export class Committer<Tag> {
  readonly #mirror;
  readonly #listener;
  #waiting: Waiting<Tag>[] = [];
  #bytes = 0;
  #timer: NodeJS.Timeout | undefined;
  #running: Promise<void> | undefined;
  #failure: { error: unknown } | undefined;

  constructor(mirror: Mirror, listener: CommitListener<Tag>) {
    this.#mirror = mirror;
    this.#listener = listener;
  }

  /** Within a group, `rank` gives the order. A returned promise asks the caller to wait before adding more. */
  add(operations: Operation[], rank: number, tag: Tag): Promise<void> | undefined {
    this.#waiting.push({ operations, rank, tag });
    for (const operation of operations) if (operation.kind === "store") this.#bytes += operation.content.length;
    this.#consider();
    return this.#waiting.length >= BACKLOG ? this.#running : undefined;
  }

  /** Resolves once everything added is committed. */
  async flush(): Promise<void> {
    while (!this.#failure && (this.#running || this.#waiting.length > 0)) await (this.#running ?? this.#start());
    if (this.#failure) throw this.#failure.error;
  }

  #consider(): void {
    if (this.#running || this.#failure || this.#waiting.length === 0) return;
    const pace = this.#mirror.state.flushPace;
    if (pace.isFull(this.#waiting.length) || this.#bytes >= GROUP.bytes) void this.#start();
    else this.#timer ??= setTimeout(() => this.#start(), Math.max(GROUP.milliseconds, pace.restLeft()));
  }

  #start(): Promise<void> {
    const group = this.#waiting.sort((a, b) => a.rank - b.rank);
    clearTimeout(this.#timer);
    this.#timer = undefined;
    this.#waiting = [];
    this.#bytes = 0;
    this.#running = this.#commit(group)
      .catch((error) => {
        this.#failure = { error };
        this.#listener.failed(error);
      })
      .finally(() => {
        this.#running = undefined;
        this.#consider();
      });
    return this.#running;
  }

  async #commit(group: Waiting<Tag>[]): Promise<void> {
    const all: Operation[] = [];
    for (const { operations } of group) for (const operation of operations) all.push(operation);
    const { outcomes, displaced } = await commit(this.#mirror, all);
    for (const file of displaced) this.#listener.displaced(file);
    let next = 0;
    for (const { operations, tag } of group) {
      this.#listener.committed(tag, operations, outcomes.slice(next, next + operations.length));
      next += operations.length;
    }
  }
}
