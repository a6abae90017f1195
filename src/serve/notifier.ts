// Pings one consumer after changes.
import { errorCode } from "../core/errors.js";
import { typedUrl } from "../core/url.js";
import { HttpClient } from "../http/client.js";
import { Alarm, backoff } from "./alarm.js";
import { CURRENT_FEED } from "./feed.js";
import { postForm } from "./post.js";
import type { Service } from "./service.js";
import { CAPABILITY_LIST } from "./sitemaps.js";

const SPACING = 1000;
const TIMEOUT = 30_000;
const LONGEST_BACKOFF = 3_600_000;

export class Notifier {
  readonly #service;
  readonly #typed;
  readonly #alarm;
  /** A consumer that refuses one of our two forms may follow the other. */
  readonly #forms = [CURRENT_FEED, CAPABILITY_LIST];
  #wanted = false;

  constructor(service: Service, url: string) {
    this.#service = service;
    this.#typed = url.trim();
    this.#alarm = new Alarm(service.signal);
  }

  changed(): void {
    this.#wanted = true;
    this.#alarm.ring();
  }

  async run(): Promise<void> {
    for (let notBefore = 0, failures = 0; !this.#service.signal.aborted; ) {
      if (!this.#wanted || performance.now() < notBefore) {
        await this.#alarm.until(this.#wanted ? notBefore : Number.POSITIVE_INFINITY);
        continue;
      }
      this.#wanted = false;
      try {
        await this.#ping().catch((error) => {
          if (errorCode(error) !== "http-403") throw error;
          this.#forms.reverse();
          return this.#ping();
        });
        failures = 0;
      } catch (error) {
        const refused = errorCode(error) === "http-403";
        const url = typedUrl(this.#typed);
        if (refused) this.#service.warn(`${url} refuses our ping. Check that it follows ${this.#service.base}.`);
        else this.#service.failed(`Cannot ping ${url}`, error);
        this.#wanted = true;
        failures++;
      }
      notBefore = performance.now() + (failures > 0 ? backoff(failures, LONGEST_BACKOFF) : SPACING);
    }
  }

  /** With none of the sources' headers or credentials. */
  async #ping(): Promise<void> {
    const { base, signal } = this.#service;
    const client = new HttpClient(this.#typed, { timeout: TIMEOUT }, signal);
    const form = new URLSearchParams({ feed: base + this.#forms[0] });
    await postForm(client, typedUrl(this.#typed), form).finally(() => client.close());
  }
}
