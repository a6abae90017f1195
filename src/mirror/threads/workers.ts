import { availableParallelism } from "node:os";
import type { HashAlgorithm } from "../../core/hashes.js";
import { watchForWaiting } from "./demand.js";
import { FileWriter } from "./file-writer.js";
import { SLAB_BYTES, Thread } from "./thread.js";
import type { Jobs } from "./worker.js";

const MAX_THREADS = 8;
const MAX_READING_THREADS = 16;
const LENGTHY_JOB = 16_000_000;
const ON_MANY_FILES = new Set<keyof Jobs>(["hashFiles", "backUpReplaced", "applyMoves"]);
/**
 * In a download, the main thread needs a core for itself. So a thread for the last core is started only if the running
 * ones each have this many bytes to write, or a batch has gone unanswered this long while a core was idle, as on a slow
 * disk.
 */
const LAST_CORE = { load: 16_000_000, milliseconds: 150 };

/** Gets up to `count` threads ready while the caller loads its code and opens the mirror. On one core that gains nothing. */
export function startThreadsAhead(count: number): void {
  if (availableParallelism() > 1) Thread.startAhead(count);
}

/** The threads that do a run's work on files. They start as they are needed, up to one a core. */
export class Workers {
  readonly #threads: Thread[] = [];
  #size = Math.min(availableParallelism(), MAX_THREADS);
  #stopping = false;

  /** How many threads there may be at present. */
  get size(): number {
    return this.#size;
  }

  /** `length`, where known, helps to spread the work. `keep` carries on after that many bytes of an existing file. */
  writer(path: string, algorithms: HashAlgorithm[], length = 0, keep?: number): FileWriter {
    return new FileWriter(this.#leastBusy(false), path, algorithms, length, keep);
  }

  /** `length` is how many bytes the job reads. */
  run<Name extends keyof Jobs>(
    name: Name,
    request: Parameters<Jobs[Name]>[0],
    length = 0,
  ): Promise<ReturnType<Jobs[Name]>> {
    const thread = this.#leastBusy(length > 0);
    const id = thread.newId();
    const load = thread.addLoad(length);
    return new Promise((resolve, reject) => {
      thread.expect(id, (value, error) => {
        thread.load -= load;
        if (error) reject(error);
        else resolve(value as ReturnType<Jobs[Name]>);
      });
      thread.send(["job", id, name, request], length >= LENGTHY_JOB || ON_MANY_FILES.has(name));
    });
  }

  /** For work that does nothing but read files. Returns the function that ends it. */
  growWhileWaiting(): () => Promise<void> {
    const [threads, size] = [this.#threads, this.#size];
    const stop = watchForWaiting(
      () => threads.length,
      () => {
        if (!threads.every(({ load, started }) => load > 0 && started)) return;
        this.#size = Math.max(this.#size, Math.min(2 * threads.length, MAX_READING_THREADS));
        while (threads.length < this.#size) this.#start();
      },
    );
    return async () => {
      stop();
      this.#size = size;
      while (threads.length > size && threads.at(-1)?.load === 0) await threads.pop()?.release();
    };
  }

  /** Makes long reads fail with `interrupted`, until this is called again with false. Moves are not affected. */
  stopReading(stop = true): void {
    this.#stopping = stop;
    for (const thread of this.#threads) thread.stopReading(stop);
  }

  async close(): Promise<void> {
    await Promise.all(this.#threads.splice(0).map((thread) => thread.release()));
  }

  /** `reading` is for work that gets its bytes from the disk, and not from the main thread. */
  #leastBusy(reading: boolean): Thread {
    let best = this.#threads[0];
    for (const thread of this.#threads) if (best && thread.load < best.load) best = thread;
    return best && !this.#needsHelp(best, reading) ? best : this.#start();
  }

  #needsHelp(thread: Thread, reading: boolean): boolean {
    const room = this.#size - this.#threads.length;
    if (room <= 0 || thread.load < SLAB_BYTES) return false;
    if (reading || room > 1 || thread.load >= LAST_CORE.load) return true;
    const { delay } = thread;
    return delay !== undefined && delay.milliseconds >= LAST_CORE.milliseconds && delay.leftIdle(this.#size);
  }

  #start(): Thread {
    const thread = Thread.take();
    thread.stopReading(this.#stopping);
    this.#threads.push(thread);
    return thread;
  }
}
