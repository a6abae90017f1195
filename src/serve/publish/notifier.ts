// Pings one consumer after changes.
import { errorCode } from "../../core/errors.js";
import { typedUrl } from "../../core/url.js";
import { HttpClient } from "../../http/client.js";
import { Alarm, backoff } from "../runtime/alarm.js";
import { postForm } from "../runtime/post.js";
import type { Service } from "../runtime/service.js";
import { CURRENT_FEED } from "./feed.js";
import { CAPABILITY_LIST } from "./sitemaps.js";

const SPACING = 1000;
const TIMEOUT = 30_000;
const LONGEST_BACKOFF = 3_600_000;

export class Notifier {
  readonly #service;
  readonly #typed;
  readonly #alarm;
  /** The URL to ping with comes first. A consumer that refuses one of the two may be following the other. */
  readonly #paths = [CURRENT_FEED, CAPABILITY_LIST];
  #pingDue = false;

  constructor(service: Service, url: string) {
    this.#service = service;
    this.#typed = url.trim();
    this.#alarm = new Alarm(service.signal);
  }

  changed(): void {
    this.#pingDue = true;
    this.#alarm.ring();
  }

  async run(): Promise<void> {
    for (let notBefore = 0, failures = 0; !this.#service.signal.aborted; ) {
      if (!this.#pingDue || performance.now() < notBefore) {
        await this.#alarm.until(this.#pingDue ? notBefore : Number.POSITIVE_INFINITY);
        continue;
      }
      this.#pingDue = false;
      try {
        await this.#ping().catch((error) => {
          if (errorCode(error) !== "http-403") throw error;
          this.#paths.reverse();
          return this.#ping();
        });
        failures = 0;
      } catch (error) {
        const refused = errorCode(error) === "http-403";
        const url = typedUrl(this.#typed);
        if (refused)
          this.#service.warn(`[ping-refused] ${url} refuses our ping. Check that it follows ${this.#service.base}.`);
        else this.#service.failed(`Cannot ping ${url}`, error);
        this.#pingDue = true;
        failures++;
      }
      notBefore = performance.now() + (failures > 0 ? backoff(failures, LONGEST_BACKOFF) : SPACING);
    }
  }

  /** With none of the sources' headers or credentials. */
  async #ping(): Promise<void> {
    const { base, signal, options } = this.#service;
    const { onProgress, verbose } = options;
    const client = new HttpClient(this.#typed, { timeout: TIMEOUT, onProgress, verbose }, signal);
    const form = new URLSearchParams({ feed: base + this.#paths[0] });
    await postForm(client, typedUrl(this.#typed), form).finally(() => client.close());
  }
}
