// Sources that sync side by side have a client each, and may still meet on a host. Its limits hold for them together.

/** Idle hosts are forgotten beyond this many. */
const MAX_HOSTS = 1000;

/** What all clients are asking of one host. */
export class HostTraffic {
  lastRequestAt = Number.NEGATIVE_INFINITY;
  /** When the bytes received so far are paid for, under a bandwidth limit. */
  nextByteAt = 0;
  /** The requests under way, by client. */
  readonly #requests = new Map<object, number>();
  #total = 0;
  #waiting: (() => void)[] = [];

  get idle(): boolean {
    return this.#total === 0;
  }

  get requests(): number {
    return this.#total;
  }

  /** What to wait for, if other clients leave this one no room. Its own requests it limits by itself. */
  crowded(client: object, concurrency: number): Promise<void> | undefined {
    if (this.#total < concurrency || this.#total === this.#requests.get(client)) return undefined;
    return new Promise((resolve) => this.#waiting.push(resolve));
  }

  begin(client: object): void {
    this.#total++;
    this.#requests.set(client, (this.#requests.get(client) ?? 0) + 1);
  }

  end(client: object): void {
    this.#total--;
    const left = (this.#requests.get(client) ?? 1) - 1;
    if (left > 0) this.#requests.set(client, left);
    else this.#requests.delete(client);
    this.wake();
  }

  wake(): void {
    if (this.#waiting.length > 0) for (const resolve of this.#waiting.splice(0)) resolve();
  }
}

export class Traffic {
  static readonly #shared = new WeakMap<object, Traffic>();
  readonly #hosts = new Map<string, HostTraffic>();

  /** The one for all clients that work for `owner`. */
  static of(owner: object): Traffic {
    const traffic = Traffic.#shared.get(owner) ?? new Traffic();
    Traffic.#shared.set(owner, traffic);
    return traffic;
  }

  to(host: string): HostTraffic {
    const known = this.#hosts.get(host);
    if (known) return known;
    if (this.#hosts.size >= MAX_HOSTS) for (const [name, { idle }] of this.#hosts) if (idle) this.#hosts.delete(name);
    const traffic = new HostTraffic();
    this.#hosts.set(host, traffic);
    return traffic;
  }
}
