import { availableParallelism } from "node:os";
import { Worker } from "node:worker_threads";
import { RsmirrorError } from "../core/errors.js";
import type { HashAlgorithm, Measured } from "../core/hashes.js";
import type { Answer, Batch, Jobs, Order } from "./worker.js";

/** Through the package's top, so that it is also found when this module runs from its source. */
const WORKER_URL = new URL("../../dist/mirror/worker.js", import.meta.url);
const MAX_THREADS = 8;
const SLAB_BYTES = 1 << 20;
const BATCHES_IN_FLIGHT = 4;
/** Waking a thread costs as much as writing a small file, so orders wait a moment for others. */
const BATCH = { orders: 192, milliseconds: 4 };
const LENGTHY_JOB = 16_000_000;
/** What a job or an open file counts for, in bytes, when choosing the least busy thread. */
const NOMINAL_LOAD = 16_384;

/** A temporary file that is being written and hashed on another thread. */
export interface FileWriter {
  /** A returned promise asks the caller to wait before writing more. */
  write(chunk: Uint8Array): Promise<void> | undefined;
  end(mtime: number): Promise<Measured>;
  /** Gives up before `end`, and removes the file. */
  discard(): void;
}

type Settle = (value: unknown, error?: Error) => void;

/** One thread. Orders are sent in batches, and their bytes through a few reused slabs, which bounds memory. */
class Thread {
  load = 0;
  readonly #worker;
  readonly #waiting = new Map<number, Settle>();
  readonly #freeSlabs: Buffer<SharedArrayBuffer>[] = [];
  readonly #inFlight: (Buffer<SharedArrayBuffer> | undefined)[] = [];
  #queue: (Order | { id: number; chunk: Uint8Array })[] = [];
  readonly #lengthy = new Set<Order>();
  #queuedBytes = 0;
  #timer: NodeJS.Timeout | undefined;
  #room: { promise: Promise<void>; resolve: () => void } | undefined;
  #broken: Error | undefined;

  constructor(stopping: Int32Array) {
    // The parent's flags, such as --input-type, may not suit a worker.
    this.#worker = new Worker(WORKER_URL, { workerData: stopping, execArgv: [] });
    this.#worker.on("message", (answers: Answer[]) => this.#receive(answers));
    this.#worker.on("error", (error) => {
      this.#broken = error;
      for (const settle of this.#waiting.values()) settle(undefined, error);
      this.#room?.resolve();
    });
  }

  expect(id: number, settle: Settle | undefined): void {
    if (!settle) this.#waiting.delete(id);
    else if (this.#broken) settle(undefined, this.#broken);
    else this.#waiting.set(id, settle);
  }

  /** The orders of a batch are answered together, so one that takes long goes `alone`. */
  send(order: Order, alone = false): void {
    this.#queue.push(order);
    if (alone) this.#lengthy.add(order);
    this.#schedule();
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

  async terminate(): Promise<void> {
    await this.#worker.terminate();
  }

  #schedule(): void {
    if (this.#queue.length >= BATCH.orders) this.#flush();
    else this.#timer ??= setTimeout(() => this.#flush(), BATCH.milliseconds);
  }

  #flush(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    while (this.#queue.length > 0 && this.#inFlight.length < BATCHES_IN_FLIGHT) {
      const orders: Order[] = [];
      let slab: Buffer<SharedArrayBuffer> | undefined;
      let used = 0;
      for (const item of this.#queue) {
        if (Array.isArray(item)) {
          if (this.#lengthy.has(item) && orders.length > 0) break;
          orders.push(item);
          if (this.#lengthy.delete(item)) break;
        } else if (used + item.chunk.length > SLAB_BYTES) break;
        else {
          slab ??= this.#freeSlabs.pop() ?? Buffer.from(new SharedArrayBuffer(SLAB_BYTES));
          // `set` copies into shared memory a word at a time; this is a plain memcpy.
          if (item.chunk.length > 0) slab.fill(item.chunk, used, used + item.chunk.length);
          orders.push(["write", item.id, used, item.chunk.length]);
          used += item.chunk.length;
        }
      }
      this.#queue = this.#queue.slice(orders.length);
      this.#queuedBytes -= used;
      this.#inFlight.push(slab);
      this.#worker.postMessage({ orders, slab: slab?.buffer } satisfies Batch);
    }
    if (this.#queuedBytes >= SLAB_BYTES) return;
    this.#room?.resolve();
    this.#room = undefined;
  }

  #receive(answers: Answer[]): void {
    const slab = this.#inFlight.shift();
    if (slab) this.#freeSlabs.push(slab);
    for (const [id, value, error] of answers) {
      const settle = this.#waiting.get(id);
      this.#waiting.delete(id);
      settle?.(value, error && revive(error));
    }
    if (this.#queuedBytes >= SLAB_BYTES) this.#flush();
    else if (this.#queue.length > 0) this.#schedule();
  }
}

/** Codes of the system are in upper case, and ours in lower. */
function revive({ code, message }: { code?: string; message: string }): Error {
  return code && /^[a-z]/.test(code) ? new RsmirrorError(code, message) : Object.assign(new Error(message), { code });
}

/** The threads that do a run's work on files. They start as they are needed, up to one a core. */
export class Workers {
  readonly #threads: Thread[] = [];
  readonly #size = Math.min(availableParallelism(), MAX_THREADS);
  readonly #stopping = new Int32Array(new SharedArrayBuffer(4));
  #lastId = 0;

  /** `length`, where known, helps to spread the work. `keep` carries on after that many bytes of an existing file. */
  writer(path: string, algorithms: HashAlgorithm[], length = 0, keep?: number): FileWriter {
    const id = ++this.#lastId;
    const thread = this.#leastBusy();
    let load = length + NOMINAL_LOAD;
    let failure: Error | undefined;
    const unload = (): void => {
      thread.load -= load;
      load = 0;
    };
    thread.load += load;
    thread.expect(id, (_, error) => {
      failure = error;
    });
    thread.send(["open", id, path, algorithms, keep]);
    return {
      write: (chunk) => {
        if (failure) throw failure;
        return thread.write(id, chunk);
      },
      end: (mtime) =>
        new Promise((resolve, reject) => {
          if (failure) throw failure;
          thread.expect(id, (value, error) => {
            unload();
            if (error) reject(error);
            else resolve(value as Measured);
          });
          thread.send(["end", id, mtime]);
        }),
      discard: () => {
        unload();
        thread.expect(id, undefined);
        thread.send(["discard", id]);
      },
    };
  }

  run<Name extends keyof Jobs>(
    name: Name,
    request: Parameters<Jobs[Name]>[0],
    length = 0,
  ): Promise<ReturnType<Jobs[Name]>> {
    const id = ++this.#lastId;
    const thread = this.#leastBusy();
    thread.load += length + NOMINAL_LOAD;
    return new Promise((resolve, reject) => {
      thread.expect(id, (value, error) => {
        thread.load -= length + NOMINAL_LOAD;
        if (error) reject(error);
        else resolve(value as ReturnType<Jobs[Name]>);
      });
      thread.send(["job", id, name, request], length >= LENGTHY_JOB);
    });
  }

  /** Makes long reads fail with `interrupted`, until this is called again with false. Moves are not affected. */
  stopReading(stop = true): void {
    Atomics.store(this.#stopping, 0, Number(stop));
  }

  async close(): Promise<void> {
    await Promise.all(this.#threads.splice(0).map((thread) => thread.terminate()));
  }

  #leastBusy(): Thread {
    let best = this.#threads[0];
    for (const thread of this.#threads) if (best && thread.load < best.load) best = thread;
    if (best && (best.load < SLAB_BYTES || this.#threads.length >= this.#size)) return best;
    const thread = new Thread(this.#stopping);
    this.#threads.push(thread);
    return thread;
  }
}
