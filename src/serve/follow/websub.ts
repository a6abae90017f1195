// The subscriptions of one source, and what their deliveries lead to.
import type { IncomingMessage, ServerResponse } from "node:http";
import { survivable } from "../../core/errors.js";
import { readBody, sendText } from "../../http/listen.js";
import { type Session, withSession } from "../../sync/session.js";
import { postForm } from "../runtime/post.js";
import type { Service } from "../runtime/service.js";
import { type Channel, channelsOf } from "./channels.js";
import { isSigned, MAX_PAYLOAD, type Notification, readNotification } from "./notification.js";
import { Subscription } from "./subscription.js";

export const OUTCOMES = ["accepted", "repeated", "dropped", "pulled", "unsigned", "malformed"] as const;
export type Outcome = (typeof OUTCOMES)[number];

export interface Recipient {
  /** `rediscover` says that the channels may have changed too. */
  pull(rediscover?: boolean): void;
  take(notification: Notification): Outcome;
}

function isLoopback(url: string): boolean {
  return /^(localhost|127\.[\d.]+|\[::1\])$/.test(URL.parse(url)?.hostname ?? "");
}

export class WebSub {
  readonly counts = Object.fromEntries(OUTCOMES.map((outcome) => [outcome, 0])) as Record<Outcome, number>;
  readonly #service;
  readonly #source;
  readonly #recipient;
  /** By their channels, as JSON. */
  readonly #subscriptions = new Map<string, Subscription>();
  readonly #running = new Set<Promise<void>>();
  /** Sets that have no Capability List, and may be large. */
  readonly #setsWithoutChannels = new Set<string>();
  readonly #warned = new Set<string>();

  constructor(service: Service, source: number, recipient: Recipient) {
    this.#service = service;
    this.#source = source;
    this.#recipient = recipient;
  }

  get active(): number {
    return [...this.#subscriptions.values()].filter(({ active }) => active).length;
  }

  find(id: string): Subscription | undefined {
    return [...this.#subscriptions.values()].find((subscription) => subscription.id === id);
  }

  /** Makes the subscriptions match the channels that the source offers now. */
  discoverChannels(): Promise<void> {
    return this.#withSource(async (context) => {
      const { mirror, source } = context;
      // A mirror made with --at takes no later changes. A single list or a feed has no Capability List to name a channel.
      const pollOnly = source.asOf !== undefined || source.feed || source.entryPoint?.capability !== undefined;
      const sets = pollOnly ? [] : mirror.state.setsOf(source.id).map(({ url }) => url);
      this.#drop(({ set }) => !sets.includes(set));
      for (const set of sets.filter((url) => !this.#setsWithoutChannels.has(url) && !url.includes("#"))) {
        try {
          const channels = await channelsOf(context, set);
          if (!channels) this.#setsWithoutChannels.add(set);
          const offered = channels?.map((channel) => JSON.stringify(channel)) ?? [];
          this.#drop((channel) => channel.set === set && !offered.includes(JSON.stringify(channel)));
          for (const channel of channels ?? []) this.#subscribe(channel);
        } catch (error) {
          this.#service.failed(`Cannot look for notification channels in ${set}`, survivable(error));
        }
      }
    });
  }

  async close(): Promise<void> {
    this.#drop(() => true);
    await Promise.all(this.#running);
  }

  /** Answers a request to a subscription's callback URL. */
  async answer(
    subscription: Subscription,
    query: URLSearchParams,
    request: IncomingMessage,
    response: ServerResponse,
  ): Promise<void> {
    if (request.method === "GET") return sendText(response, 200, subscription.verify(query));
    let outcome: Outcome = "dropped";
    try {
      const body = await readBody(request, MAX_PAYLOAD);
      outcome = await this.#deliver(subscription, body, request.headers["x-hub-signature"]);
    } finally {
      this.counts[outcome]++;
      // A pull finds the changes of a notification that we could not use.
      if (outcome !== "accepted" && outcome !== "repeated")
        this.#recipient.pull(outcome === "pulled" && subscription.channel.kind === "framework-notification");
    }
    sendText(response, 202, "");
  }

  async #deliver({ channel, secret }: Subscription, body: Buffer, signature: unknown): Promise<Outcome> {
    const { kind, set, topic, hub } = channel;
    if (!isSigned(body, signature, secret)) {
      this.#warnOnce(
        `[bad-notification] A notification on ${topic} has no valid signature. It is not read, but it starts a sync.`,
      );
      return "unsigned";
    }
    // The secret has crossed the network in the clear, so a signature proves less than the source's own TLS.
    const secretExposed = set.startsWith("https:") && !hub.startsWith("https:");
    if (kind === "framework-notification" || secretExposed) return "pulled";
    try {
      const notification = await readNotification(body, set, topic);
      return notification ? this.#recipient.take(notification) : "pulled";
    } catch (error) {
      this.#warnOnce(
        `[bad-notification] A notification on ${topic} cannot be read. It only starts a sync.`,
        survivable(error).message,
      );
      return "malformed";
    }
  }

  #subscribe(channel: Channel): void {
    const key = JSON.stringify(channel);
    const { base } = this.#service;
    if (this.#subscriptions.has(key)) return;
    if (isLoopback(base) && !isLoopback(channel.hub)) {
      this.#warnOnce(
        `[not-subscribed] The hub ${channel.hub} cannot reach ${base}, so its source is only polled. Give --public-url.`,
      );
      return;
    }
    const subscription = new Subscription(this.#service, channel, {
      post: (url, form) => this.#withSource(({ documents }) => postForm(documents.client, url, form)),
      subscribed: () => this.#recipient.pull(),
    });
    this.#subscriptions.set(key, subscription);
    const running: Promise<void> = subscription.run().then(() => void this.#running.delete(running));
    this.#running.add(running);
  }

  #drop(unwanted: (channel: Channel) => boolean): void {
    for (const [key, subscription] of this.#subscriptions) {
      if (!unwanted(subscription.channel)) continue;
      subscription.end();
      this.#subscriptions.delete(key);
    }
  }

  /** Makes requests as a sync of the source would, with its credentials and its address policy, but takes no lock. */
  #withSource(work: (context: Session) => Promise<void>): Promise<void> {
    return this.#service.read(async (mirror) => {
      const source = mirror.state.sources.get(this.#source);
      if (source) await withSession(this.#service.run(mirror, source), source, undefined, work);
    });
  }

  #warnOnce(message: string, detail?: string): void {
    if (!this.#warned.has(message)) this.#service.warn(detail ? `${message} The cause: ${detail}` : message);
    this.#warned.add(message);
  }
}
