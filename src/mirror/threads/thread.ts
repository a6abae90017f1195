import type { EventLoopUtilization } from "node:perf_hooks";
import { Worker } from "node:worker_threads";
import type { Code } from "../../core/codes.js";
import { RsmirrorError } from "../../core/errors.js";
import { InFlight } from "../../core/in-flight.js";
import { PACKAGE_ROOT } from "../../core/package-root.js";
import { shareAddonLock } from "./addon-lock.js";
import { free, ownMemoryOf } from "./buffers.js";
import { Stopwatch } from "./demand.js";
import type { Answer, Batch, Command, Fault, NewFile } from "./worker.js";

const WORKER_URL = new URL("dist/command/worker.cjs", PACKAGE_ROOT);
export const SLAB_BYTES = 1 << 20;
const BATCHES_IN_FLIGHT = 4;
/** What a job or an open file counts for, in bytes, when choosing the least busy thread. */
const NOMINAL_LOAD = 16_384;
/**
 * Waking a thread costs as much as writing a few small files, so commands wait a moment for others, and another moment
 * whenever `inARush` more have come.
 */
const BATCH = { commands: 96, milliseconds: 4, inARush: 8 };
/** Starting a thread costs more than all the rest of a small run, so one is kept a while for the next run. */
const SPARE_MILLISECONDS = 10_000;
/** Little in a thread outlives its batch, yet in a long run V8 would let its young generation grow to 48 MB. */
const HEAP_LIMITS = { maxYoungGenerationSizeMb: 6 };

type Settle = (value: unknown, error?: Error) => void;

/** One thread. Commands are sent in batches, and their bytes through a few reused slabs, which bounds memory. */
export class Thread {
  static readonly #spares: Thread[] = [];
  load = 0;
  /** Whether it has answered anything yet. */
  #started = false;
  readonly #stopping = new Int32Array(new SharedArrayBuffer(4));
  readonly #worker;
  readonly #waiting = new InFlight<Settle>();
  /** By id, the slot in `#waiting`. */
  readonly #slots = new Map<number, number>();
  readonly #freeSlabs: Buffer<SharedArrayBuffer>[] = [];
  /** For each batch, when it was sent, its slab and the buffers that were copied into that. */
  readonly #inFlight: { sent: Stopwatch; slab?: Buffer<SharedArrayBuffer>; copied: ArrayBuffer[] }[] = [];
  #queue: (Command | { id: number; chunk: Uint8Array; whole?: NewFile })[] = [];
  readonly #lengthy = new Set<Command>();
  #queuedBytes = 0;
  #lastId = 0;
  #timer: NodeJS.Timeout | undefined;
  #room: { promise: Promise<void>; resolve: () => void } | undefined;
  #broken: Error | undefined;

  private constructor() {
    shareAddonLock();
    // The parent's flags, such as --input-type, may not suit a worker.
    this.#worker = new Worker(WORKER_URL, { workerData: this.#stopping, execArgv: [], resourceLimits: HEAP_LIMITS });
    this.#worker.on("message", (answers: string) => this.#receive(JSON.parse(answers)));
    this.#worker.on("error", (error) => {
      this.#broken = error;
      for (const settle of this.#waiting) settle(undefined, error);
      this.#room?.resolve();
    });
  }

  /** Starts threads that `take` is about to be asked for, so that they get ready on another core. */
  static startAhead(count: number): void {
    while (Thread.#spares.length < count) new Thread().#keepAsSpare();
  }

  static take(): Thread {
    const spare = Thread.#spares.shift();
    if (!spare) return new Thread();
    clearTimeout(spare.#timer);
    spare.#timer = undefined;
    spare.#worker.ref();
    return spare.#broken ? Thread.take() : spare;
  }

  /** It has run since the oldest unanswered batch was sent. */
  get delay(): Stopwatch | undefined {
    return this.#inFlight[0]?.sent;
  }

  /** Of each job or file that it has yet to answer for. */
  get meanLoad(): number {
    return this.#waiting.size && this.load / this.#waiting.size;
  }

  get utilization(): EventLoopUtilization | undefined {
    return this.#started ? this.#worker.performance.eventLoopUtilization() : undefined;
  }

  newId(): number {
    return ++this.#lastId;
  }

  /** For work on `length` bytes. Returns what to take off `load` when it is done. */
  addLoad(length: number): number {
    this.load += length + NOMINAL_LOAD;
    return length + NOMINAL_LOAD;
  }

  expect(id: number, settle: Settle | undefined): void {
    this.#take(id);
    if (this.#broken) settle?.(undefined, this.#broken);
    else if (settle) this.#slots.set(id, this.#waiting.add(settle));
  }

  /** The commands of a batch are answered together, so one that takes long goes `alone`, and waits for no other. */
  send(command: Command, alone = false): void {
    this.#queue.push(command);
    if (alone) {
      this.#lengthy.add(command);
      this.#flush();
    } else this.#schedule();
  }

  write(id: number, chunk: Uint8Array): Promise<void> | undefined {
    for (let offset = 0; offset < chunk.length; offset += SLAB_BYTES) {
      this.#queue.push({ id, chunk: chunk.length <= SLAB_BYTES ? chunk : chunk.subarray(offset, offset + SLAB_BYTES) });
    }
    this.#queuedBytes += chunk.length;
    if (this.#queuedBytes >= SLAB_BYTES) this.#flush();
    else this.#schedule();
    if (this.#queuedBytes < SLAB_BYTES) return undefined;
    if (!this.#room) {
      let resolve!: () => void;
      const promise = new Promise<void>((done) => {
        resolve = done;
      });
      this.#room = { promise, resolve };
    }
    return this.#room.promise;
  }

  /** Opens, writes and ends a small file with one command. */
  writeWhole(id: number, chunks: Uint8Array[], whole: NewFile): void {
    const chunk = chunks.length === 1 ? (chunks[0] as Uint8Array) : Buffer.concat(chunks);
    this.#queue.push({ id, chunk, whole });
    this.#queuedBytes += chunk.length;
    if (this.#queuedBytes >= SLAB_BYTES) this.#flush();
    else this.#schedule();
  }

  stopReading(stop: boolean): void {
    Atomics.store(this.#stopping, 0, Number(stop));
  }

  /** A thread that still has work is ended, so that it touches no file once the mirror's lock is given up. */
  async release(): Promise<void> {
    const busy = this.load + this.#waiting.size + this.#queue.length + this.#inFlight.length > 0;
    if (busy || this.#broken || Thread.#spares.length > 0) await this.#worker.terminate();
    else this.#keepAsSpare();
  }

  #keepAsSpare(): void {
    Thread.#spares.push(this);
    this.#worker.unref();
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => {
      Thread.#spares.splice(Thread.#spares.indexOf(this), 1);
      void this.#worker.terminate();
    }, SPARE_MILLISECONDS).unref();
  }

  #take(id: number): Settle | undefined {
    const slot = this.#slots.get(id);
    if (slot === undefined) return undefined;
    this.#slots.delete(id);
    return this.#waiting.remove(slot);
  }

  #schedule(): void {
    if (this.#queue.length >= BATCH.commands) this.#flush();
    else this.#timer ??= this.#flushAfterRush();
  }

  #flushAfterRush(): NodeJS.Timeout {
    const before = this.#queue.length;
    return setTimeout(() => {
      if (this.#queue.length - before >= BATCH.inARush) this.#timer = this.#flushAfterRush();
      else this.#flush();
    }, BATCH.milliseconds);
  }

  #flush(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    while (this.#queue.length > 0 && this.#inFlight.length < BATCHES_IN_FLIGHT) this.#sendBatch();
    if (this.#queuedBytes >= SLAB_BYTES) return;
    this.#room?.resolve();
    this.#room = undefined;
  }

  /** Sends as much of the queue as fits in one slab. */
  #sendBatch(): void {
    const commands: Command[] = [];
    const copied: ArrayBuffer[] = [];
    let slab: Buffer<SharedArrayBuffer> | undefined;
    let [used, taken] = [0, 0];
    for (const item of this.#queue) {
      if (Array.isArray(item)) {
        if (this.#lengthy.has(item) && taken > 0) break;
        commands.push(item);
        taken++;
        if (this.#lengthy.delete(item)) break;
        continue;
      }
      const { id, chunk, whole } = item;
      if (used + chunk.length > SLAB_BYTES) break;
      slab ??= this.#freeSlabs.pop() ?? Buffer.from(new SharedArrayBuffer(SLAB_BYTES));
      // `set` copies into shared memory a word at a time; this is a plain memcpy.
      if (chunk.length > 0) slab.fill(chunk, used, used + chunk.length);
      const last = commands.at(-1);
      if (whole) commands.push(["whole", id, used, chunk.length, whole]);
      // A socket gives its chunks in runs, and one system call can write them all.
      else if (last?.[0] === "write" && last[1] === id) last[3] += chunk.length;
      else commands.push(["write", id, used, chunk.length]);
      const memory = ownMemoryOf(chunk);
      if (memory) copied.push(memory);
      used += chunk.length;
      taken++;
    }
    this.#queue = this.#queue.slice(taken);
    this.#queuedBytes -= used;
    this.#inFlight.push({ sent: new Stopwatch(), slab, copied });
    this.#worker.postMessage({ commands: JSON.stringify(commands), slab: slab?.buffer } satisfies Batch);
  }

  #receive(answers: Answer[]): void {
    this.#started = true;
    const { slab, copied = [] } = this.#inFlight.shift() ?? {};
    if (slab) this.#freeSlabs.push(slab);
    // Not when they are copied, as the HTTP parser may then still be in the last one.
    free(copied);
    for (const [id, value, error] of answers) this.#take(id)?.(value, error && revive(error));
    if (this.#queuedBytes >= SLAB_BYTES || this.#lengthy.size > 0) this.#flush();
    else if (this.#queue.length > 0) this.#schedule();
  }
}

/** Rebuilds an error from a thread. The system's codes are in upper case, and ours in lower case. */
export function revive({ code, message }: Fault): Error {
  return code && /^[a-z]/.test(code)
    ? new RsmirrorError(code as Code, message)
    : Object.assign(new Error(message), { code });
}
