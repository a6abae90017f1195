// One WebSub subscription: asking for it, answering the hub's challenge, and renewing its lease.
import { randomBytes } from "node:crypto";
import { formatDuration, quoted } from "../../core/text.js";
import { Refusal } from "../../http/listen.js";
import { Alarm, backoff } from "../runtime/alarm.js";
import type { Service } from "../runtime/service.js";
import type { Channel } from "./channels.js";

/** In seconds: what we ask for. The hub's figure rules. */
const LEASE = 86_400;
const LONGEST_BACKOFF = 3_600_000;

export interface Subscriber {
  /** Posts a form to a hub, under the source's address policy. */
  post(url: string, form: URLSearchParams): Promise<void>;
  /** Called when a subscription becomes active. Notifications from before that may have been missed. */
  subscribed(): void;
}

export class Subscription {
  readonly channel: Channel;
  /** The last part of the callback URL. Like the secret, it lasts only as long as this process. */
  readonly id = randomBytes(24).toString("base64url");
  readonly secret = randomBytes(32).toString("hex");
  readonly #service;
  readonly #subscriber;
  readonly #alarm;
  #due = 0;
  #expires = 0;
  #requests = 0;
  #ended = false;

  constructor(service: Service, channel: Channel, subscriber: Subscriber) {
    this.#service = service;
    this.channel = channel;
    this.#subscriber = subscriber;
    this.#alarm = new Alarm(service.signal);
  }

  get active(): boolean {
    return performance.now() < this.#expires;
  }

  async run(): Promise<void> {
    while (!this.#ended && !this.#service.signal.aborted) {
      if (performance.now() < this.#due) await this.#alarm.until(this.#due);
      else await this.#request();
    }
  }

  /** The hub learns of it from the 410 that its next delivery gets. */
  end(): void {
    this.#ended = true;
    this.#alarm.ring();
  }

  /** Answers the hub's GET. */
  verify(query: URLSearchParams): string {
    const { topic, hub } = this.channel;
    const mode = query.get("hub.mode");
    const challenge = query.get("hub.challenge");
    if (query.get("hub.topic") !== topic || !(mode === "denied" || (mode === "subscribe" && challenge)))
      throw new Refusal(404, "We have not asked for that.");
    if (mode === "denied") {
      const reason = quoted(query.get("hub.reason") ?? "no reason given");
      this.#service.warn(
        `[not-subscribed] ${hub} denies our subscription to ${topic} (${reason}). The source is polled, and the hub is asked again in an hour.`,
      );
      this.#schedule(0, LONGEST_BACKOFF);
      return "";
    }
    const granted = Number(query.get("hub.lease_seconds"));
    const lease = Math.max(granted > 0 ? granted : LEASE, 1) * 1000;
    if (!this.active) {
      this.#service.info(`Subscribed to ${topic} at ${hub}, for ${formatDuration(lease)} at a time`);
      this.#subscriber.subscribed();
    }
    this.#requests = 0;
    this.#schedule(lease, lease / 2);
    return challenge ?? "";
  }

  #schedule(lease: number, wait: number): void {
    this.#expires = performance.now() + lease;
    this.#due = performance.now() + wait;
    this.#alarm.ring();
  }

  async #request(): Promise<void> {
    const { topic, hub } = this.channel;
    const service = this.#service;
    const callback = `${service.base}websub/${this.id}`;
    // Set before we post, as the hub may verify before it answers. If it never verifies, this is when we ask again.
    this.#due = performance.now() + backoff(++this.#requests, LONGEST_BACKOFF);
    if (this.#requests === 3)
      service.warn(
        `[not-subscribed] ${hub} has not confirmed our subscription to ${topic}. Check that it can reach ${service.base}.`,
      );
    const form = new URLSearchParams({
      "hub.mode": "subscribe",
      "hub.topic": topic,
      "hub.callback": callback,
      "hub.lease_seconds": String(LEASE),
      "hub.secret": this.secret,
    });
    await this.#subscriber.post(hub, form).catch((error) => service.failed(`Cannot subscribe at ${hub}`, error));
  }
}
