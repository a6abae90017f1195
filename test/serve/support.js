import { createHmac, randomUUID } from "node:crypto";
import { request } from "node:http";
import { text } from "node:stream/consumers";
import { expect, onTestFinished } from "vitest";
import { sync } from "../../dist/index.js";
import { serve } from "../../dist/serve/serve.js";
import { readTree, tempDir } from "../support/mirror.js";
import { Server } from "../support/server.js";
import { Source } from "../support/source.js";
import { time, urlset } from "../support/xml.js";

/** Pages so small that a few files need an index and an archive. */
export const SMALL = { list: 6, part: 4, feed: 3 };

export const eventually = (read) => expect.poll(read, { timeout: 40_000, interval: 25 });

export const numbered = (count) =>
  Object.fromEntries(Array.from({ length: count }, (_, n) => [`/f${n}.txt`, `file ${n}`]));

/** A mirror's files, which may be changing while they are read. */
export function treeOf(dir) {
  try {
    return readTree(dir);
  } catch {
    return undefined;
  }
}

export async function mirrorOf(...sources) {
  const dir = tempDir();
  for (const source of sources) await sync({ url: source.url, dir });
  return dir;
}

/** Serves a mirror until the test ends. */
export async function served(dir, options = {}, sizes = undefined) {
  const log = [];
  const onProgress = ({ message }) => log.push(message);
  const server = await serve({ dir, listen: "0", retries: 0, onProgress, ...options }, sizes);
  onTestFinished(() => server.close());
  const get = (path, init) => fetch(server.url + path, init);
  const read = async (path) => (await get(path)).text();
  const ping = (feed) => get("collector", { method: "POST", body: new URLSearchParams({ feed }) });
  /** The sum of the samples that have this name and these parts in their labels. */
  const metric = async (name, ...parts) =>
    (await read("metrics"))
      .split("\n")
      .filter(
        (line) => new RegExp(`^rsmirror_serve_${name}[ {]`).test(line) && parts.every((part) => line.includes(part)),
      )
      .reduce((sum, line) => sum + Number(line.split(" ").at(-1)), 0);
  await eventually(async () => (await get("capabilitylist.xml")).status).toBe(options.expectStatus ?? 200);
  return { ...server, log, get, read, ping, metric };
}

/** Waits until the server holds what the source has, and has published it. */
export async function caughtUp(server, dir, ...sources) {
  for (const source of sources) await server.ping(source.url);
  await eventually(() => treeOf(dir)).toEqual(Object.assign({}, ...sources.map((source) => source.files())));
  await published(dir);
}

export async function published(dir) {
  const { Mirror } = await import("../../dist/mirror/mirror.js");
  const isCurrent = ({ state }) =>
    state.transaction(() => !state.meta.get("intent") && state.meta.get("catalogue")?.seq === state.counter("journal"));
  await eventually(() => Mirror.use({ dir }, { mode: "read" }, isCurrent)).toBe(true);
}

/** The status for a path sent exactly as it is written, which `fetch` would tidy. */
export function rawStatus(url, path) {
  return new Promise((resolve, reject) => {
    request(url, { path }, (response) => resolve(response.resume().statusCode))
      .on("error", reject)
      .end();
  });
}

/** A WebSub hub that verifies each subscription, and delivers what a test gives it. */
export class Hub extends Server {
  lease = 3600;
  /** By topic: `{callback, secret}`. */
  subscriptions = new Map();
  verified = 0;

  lookUp() {
    return async (incoming) => {
      const form = new URLSearchParams(await text(incoming));
      const [topic, callback, secret] = ["topic", "callback", "secret"].map((name) => form.get(`hub.${name}`));
      const challenge = randomUUID();
      const query = { "hub.mode": "subscribe", "hub.topic": topic, "hub.challenge": challenge };
      const answer = await fetch(
        `${callback}?${new URLSearchParams({ ...query, "hub.lease_seconds": this.lease })}`,
      ).then(
        (response) => response.text(),
        () => undefined,
      );
      if (answer === challenge) {
        this.subscriptions.set(topic, { callback, secret });
        this.verified++;
      }
      return { status: 202 };
    };
  }

  /** `secret: null` leaves the signature out. */
  async deliver(topic, body, { method = "sha256", ...more } = {}) {
    const { callback, secret } = { ...this.subscriptions.get(topic), ...more };
    const headers = secret
      ? { "x-hub-signature": `${method}=${createHmac(method, secret).update(body).digest("hex")}` }
      : {};
    return (await fetch(callback, { method: "POST", body, headers })).status;
  }
}

/** A Source with notification channels. */
export class PushingSource extends Source {
  channels = ["change-notification"];
  hubUrl = "";
  notified = 0;

  get topic() {
    return `${this.url}/change-notification`;
  }

  document(path) {
    if (path !== "/capabilitylist.xml") return super.document(path);
    const links = [{ rel: "hub", href: this.hubUrl }];
    return urlset(
      { capability: "capabilitylist", links: [{ rel: "up", href: `${this.url}/.well-known/resourcesync` }] },
      [
        ...this.capabilities.map((capability) => ({ loc: `${this.url}/${capability}.xml`, capability })),
        ...this.channels.map((capability) => ({ loc: `${this.url}/${capability}`, capability, links })),
      ],
    );
  }

  /** The payload for the changes since the last one. */
  payload() {
    const entries = this.history
      .filter(({ clock }) => clock > this.notified)
      .map((event) => ({ ...this.entry(event.path, event), change: event.change, datetime: time(event.clock) }));
    const head = this.head("change-notification", { from: time(this.notified), until: time(this.clock) });
    this.notified = this.clock;
    return urlset(head, entries);
  }
}
