// Requests that come close together share one open state, and with it the pages that it has read.
import { Refusal } from "../../http/listen.js";
import type { Mirror } from "../../mirror/mirror.js";
import type { Service } from "./service.js";

/** How many milliseconds an open state takes new requests. It is short, as a rebuild replaces the state's file. */
const LIFETIME = 500;

interface Session {
  opened: Promise<Mirror>;
  closed: Promise<void>;
  requests: number;
  fault?: unknown;
  release?(): void;
}

export class Reader {
  readonly #service;
  readonly #open = new Set<Session>();
  #current: Session | undefined;

  constructor(service: Service) {
    this.#service = service;
  }

  async use(work: (mirror: Mirror) => Promise<void>): Promise<void> {
    this.#current ??= this.#openSession();
    const session = this.#current;
    session.requests++;
    try {
      await work(await session.opened);
    } catch (error) {
      if (!(error instanceof Refusal)) session.fault = error;
      throw error;
    } finally {
      session.requests--;
      if (session.fault || session !== this.#current) this.#retire(session);
    }
  }

  /** Once no more requests can come. */
  async close(): Promise<void> {
    if (this.#current) this.#retire(this.#current);
    await Promise.all([...this.#open].map(({ closed }) => closed));
  }

  #retire(session: Session): void {
    if (this.#current === session) this.#current = undefined;
    if (session.requests === 0) session.release?.();
  }

  #openSession(): Session {
    const session = { requests: 0 } as Session;
    const timer = setTimeout(() => this.#retire(session), LIFETIME);
    session.opened = new Promise((resolve, reject) => {
      const hold = async (mirror: Mirror): Promise<void> => {
        await new Promise<void>((release) => {
          session.release = release;
          resolve(mirror);
        });
        // Throwing here makes Mirror.use check the state for damage, which the next writer repairs.
        if (session.fault) throw session.fault;
      };
      session.closed = this.#service
        .read(hold)
        .catch(reject)
        .finally(() => {
          clearTimeout(timer);
          this.#open.delete(session);
        });
    });
    this.#open.add(session);
    return session;
  }
}
