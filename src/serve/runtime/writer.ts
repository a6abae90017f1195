// The writer's lock, held only while some job needs it. Jobs that overlap share one open mirror, so that a source
// which hangs holds up no other.
import { classify, errorCode, type RsmirrorError, throwIfAborted } from "../../core/errors.js";
import { sleep } from "../../core/time.js";
import { Mirror } from "../../mirror/mirror.js";
import type { Service } from "./service.js";

const LOCK_RETRY = 500;
/** How long exclusive work waits for the mirror to fall idle. After that, no new job starts until it has run. */
const MAX_EXCLUSIVE_WAIT = 600_000;
/** After these the mirror is closed, checked and opened again. */
const FAULTS = new Set(["disk-full", "io-error", "lock-lost", "state-unreadable", "internal"]);

interface Session {
  opened: Promise<Mirror>;
  closed: Promise<void>;
  jobs: number;
  /** Whether no further job may join. */
  ending: boolean;
  fault?: RsmirrorError;
  release?(): void;
}

export class Writer {
  /** What went wrong on this machine, until the mirror has been written well again. */
  fault: RsmirrorError | undefined;
  onRebuild: (() => void) | undefined;
  readonly #service;
  #session: Session | undefined;
  #exclusive: Promise<unknown> | undefined;

  constructor(service: Service) {
    this.#service = service;
  }

  /** Waits for the lock if another process has it. */
  async use<T>(work: (mirror: Mirror) => Promise<T> | T): Promise<T> {
    while (this.#exclusive || this.#session?.ending) await (this.#exclusive ?? this.#session?.closed);
    throwIfAborted(this.#service.signal);
    this.#session ??= this.#open();
    const session = this.#session;
    session.jobs++;
    try {
      return await work(await session.opened);
    } catch (error) {
      const fault = classify(error);
      if (FAULTS.has(fault.code)) Object.assign(session, { fault, ending: true });
      throw fault;
    } finally {
      if (--session.jobs === 0) {
        session.ending = true;
        session.release?.();
        await session.closed;
      }
    }
  }

  /** For work that takes the lock by itself. Jobs wait until it has ended. */
  async exclusively<T>(work: () => Promise<T>): Promise<T> {
    const deadline = setTimeout(
      () => this.#session && Object.assign(this.#session, { ending: true }),
      MAX_EXCLUSIVE_WAIT,
    );
    while (this.#exclusive || this.#session) await (this.#exclusive ?? this.#session?.closed);
    clearTimeout(deadline);
    const result = this.#whenUnlocked(work).finally(() => {
      this.#exclusive = undefined;
    });
    this.#exclusive = result.catch(() => {});
    return result;
  }

  #open(): Session {
    const service = this.#service;
    const onRebuild = (message: string): void => {
      service.warn(`[state-rebuilt] ${message}`);
      this.onRebuild?.();
    };
    const access = { mode: "write", signal: service.signal, onRebuild } as const;
    const session = { jobs: 0, ending: false } as Session;
    session.opened = new Promise((resolve, reject) => {
      const hold = async (mirror: Mirror): Promise<void> => {
        // Mirror.use calls this again after it has rebuilt a damaged state. By then the jobs have ended.
        if (session.release) return;
        await new Promise<void>((release) => {
          session.release = release;
          resolve(mirror);
        });
        // Throwing here makes Mirror.use check the state for damage.
        if (session.fault) throw session.fault;
      };
      const end = (error?: unknown): void => {
        this.fault = error === undefined ? undefined : classify(error);
        this.#session = undefined;
        reject(error);
      };
      session.closed = this.#whenUnlocked(() => Mirror.use(service.options, access, hold)).then(() => end(), end);
    });
    return session;
  }

  async #whenUnlocked<T>(work: () => Promise<T>): Promise<T> {
    for (let logged = false; ; logged = true) {
      try {
        return await work();
      } catch (error) {
        if (errorCode(error) !== "locked") throw error;
        if (!logged) this.#service.info("Another rsmirror is writing the mirror. Waiting for it to end.");
        await sleep(LOCK_RETRY, this.#service.signal);
      }
    }
  }
}
