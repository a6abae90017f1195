import { availableParallelism } from "node:os";
import type { HashAlgorithm, Measured } from "../../core/hashes.js";
import { watchForWaiting } from "./demand.js";
import { SLAB_BYTES, Thread } from "./thread.js";
import type { Jobs } from "./worker.js";

const MAX_THREADS = 8;
const MAX_READING_THREADS = 16;
/** A file up to this length is sent to its thread in one piece. */
const WHOLE_UP_TO = 65_536;
const LENGTHY_JOB = 16_000_000;
/** What a job or an open file counts for, in bytes, when choosing the least busy thread. */
const NOMINAL_LOAD = 16_384;

/** A temporary file that is being written and hashed on another thread. */
export interface FileWriter {
  /** Takes the chunk over, and may free it later. A returned promise asks the caller to wait before writing more. */
  write(chunk: Uint8Array): Promise<void> | undefined;
  /** Writes the bytes of another file, from `start` on. */
  copy(path: string, start: number): Promise<void>;
  end(mtime: number): Promise<Measured>;
  /** Gives up before `end`, and removes the file. */
  discard(): void;
}

/** Gets up to `count` threads ready while the caller loads its code and opens the mirror. On one core that gains nothing. */
export function startThreadsAhead(count: number): void {
  if (availableParallelism() > 1) Thread.startAhead(count);
}

/** The threads that do a run's work on files. They start as they are needed, up to one a core. */
export class Workers {
  readonly #threads: Thread[] = [];
  #size = Math.min(availableParallelism(), MAX_THREADS);
  #stopping = false;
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
    // A small file costs less to write than a message does, so it is opened only when it turns out not to be small.
    let held: Uint8Array[] | undefined = [];
    let heldBytes = 0;
    const open = (): void => {
      thread.expect(id, (_, error) => {
        failure = error;
      });
      thread.send(["open", id, path, algorithms, keep ?? null]);
      for (const chunk of held ?? []) void thread.write(id, chunk);
      held = undefined;
    };
    if (length > WHOLE_UP_TO || keep !== undefined) open();
    return {
      write: (chunk) => {
        if (failure) throw failure;
        heldBytes += chunk.length;
        if (held && heldBytes <= WHOLE_UP_TO) return void held.push(chunk);
        if (held) open();
        return thread.write(id, chunk);
      },
      copy: async (from, start) => {
        if (held) open();
        const answer = ++this.#lastId;
        thread.send(["copy", id, from, start, answer], true);
        await new Promise((resolve) => thread.expect(answer, resolve));
        if (failure) throw failure;
      },
      end: (mtime) =>
        new Promise((resolve, reject) => {
          if (failure) throw failure;
          thread.expect(id, (value, error) => {
            unload();
            if (error) reject(error);
            else resolve(value as Measured);
          });
          if (held) thread.writeWhole(id, held, { path, algorithms, mtime });
          else thread.send(["end", id, mtime]);
        }),
      discard: () => {
        unload();
        thread.expect(id, undefined);
        if (!held) thread.send(["discard", id]);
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

  #leastBusy(): Thread {
    let best = this.#threads[0];
    for (const thread of this.#threads) if (best && thread.load < best.load) best = thread;
    if (best && (best.load < SLAB_BYTES || this.#threads.length >= this.#size)) return best;
    return this.#start();
  }

  #start(): Thread {
    const thread = Thread.take();
    thread.stopReading(this.#stopping);
    this.#threads.push(thread);
    return thread;
  }
}
