import { HostTraffic } from "./traffic.js";

/** The time between requests to one host, under http and https alike. */
export class Spacing {
  /** The least milliseconds from one request to the next. */
  interval;
  readonly traffic;

  constructor(interval: number, traffic = new HostTraffic()) {
    this.traffic = traffic;
    this.interval = interval;
  }

  get nextRequestAt(): number {
    return this.traffic.lastRequestAt + this.interval;
  }

  book(now: number): void {
    this.traffic.lastRequestAt = now;
  }
}
