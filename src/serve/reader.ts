// Requests that come close together share one open state, and with it the pages that it has read.
import { Refusal } from "../http/listen.js";
import type { Mirror } from "../mirror/mirror.js";
import type { Service } from "./service.js";

/** In milliseconds. No longer, as a rebuild replaces the state's file. */
const LIFETIME = 500;

interface Lease {
  opened: Promise<Mirror>;
  closed: Promise<void>;
  requests: number;
  fault?: unknown;
  release?(): void;
}

export class Reader {
  readonly #service;
  readonly #open = new Set<Lease>();
  #current: Lease | undefined;

  constructor(service: Service) {
    this.#service = service;
  }

  async use(work: (mirror: Mirror) => Promise<void>): Promise<void> {
    this.#current ??= this.#lease();
    const lease = this.#current;
    lease.requests++;
    try {
      await work(await lease.opened);
    } catch (error) {
      if (!(error instanceof Refusal)) lease.fault = error;
      throw error;
    } finally {
      lease.requests--;
      if (lease.fault || lease !== this.#current) this.#retire(lease);
    }
  }

  /** Once no more requests can come. */
  async close(): Promise<void> {
    if (this.#current) this.#retire(this.#current);
    await Promise.all([...this.#open].map(({ closed }) => closed));
  }

  #retire(lease: Lease): void {
    if (this.#current === lease) this.#current = undefined;
    if (lease.requests === 0) lease.release?.();
  }

  #lease(): Lease {
    const lease = { requests: 0 } as Lease;
    const timer = setTimeout(() => this.#retire(lease), LIFETIME);
    lease.opened = new Promise((resolve, reject) => {
      const hold = async (mirror: Mirror): Promise<void> => {
        await new Promise<void>((release) => {
          lease.release = release;
          resolve(mirror);
        });
        // So that the state is searched for damage, and the next writer rebuilds it.
        if (lease.fault) throw lease.fault;
      };
      lease.closed = this.#service
        .read(hold)
        .catch(reject)
        .finally(() => {
          clearTimeout(timer);
          this.#open.delete(lease);
        });
    });
    this.#open.add(lease);
    return lease;
  }
}
