// A Source of one or two sets that tells the truth, over a network that may not.
import { Server } from "../support/server.js";
import { md5, urlset } from "../support/xml.js";
import { MIXTURES, PublishedSet } from "./published-set.js";

export const PATHS = [
  ...["/a", "/a/", "/a/b", "/A", "/a%2Fb", "/q?x=1&y=2", "/q?x=2", "/with%20space", "/caf%C3%A9", "/cafe%CC%81"],
  `/${"long".repeat(70)}`,
];

export const MEMBERSHIPS = [[0], [1], [0, 1]];

export const FAULTS = {
  error: () => ({ status: 500 }),
  gone: () => ({ status: 404 }),
  reset: (response) => void response.destroy(),
  cut(response, body) {
    response.writeHead(200, { "content-length": body.length + 1 });
    response.write(body.subarray(0, body.length >> 1), () => response.destroy());
  },
  page: () => "<html><body>Please log in</body></html>",
  half: (_, body) => body.subarray(0, body.length >> 1),
};
export const FAULT_KINDS = Object.keys(FAULTS);

class Clock {
  now = 10;
  /** The next change must be later than this. */
  sealed = -1;

  seal(time = this.now) {
    this.sealed = Math.max(this.sealed, time);
  }
}

/** `style` is that of a `PublishedSet`, and says whether there are `etags`. `second` is how a second set differs. */
export class Model extends Server {
  /** By path, the event that made the present version. */
  resources = new Map();
  /** Called before each request is answered. It may return the name of a fault. */
  onRequest;
  /** The paths of resources that exist and were answered with 404. */
  denied = [];
  /** The paths that were served while they were in one set, and had left the other. */
  strayed = new Set();
  #clock = new Clock();
  #events = [];

  static async of(style, second) {
    const model = await new Model().listen();
    const styles = second ? [style, { ...style, ...second }] : [style];
    model.style = style;
    model.sets = styles.map((own, n) => new PublishedSet(own, model.#clock, `${model.url}/set${n}`));
    model.entryPoint = second ? `${model.url}/description.xml` : `${model.sets[0].url}/capabilitylist.xml`;
    return model;
  }

  /** Whether every document that names a version gives its hash. */
  get #hashed() {
    const mixture = Object.values(MIXTURES[this.style.mixed] ?? {});
    return Boolean(this.style.hash) && mixture.every(({ hash }) => hash);
  }

  /** What a mirror should hold: the body of each resource of the offered sets, by its path. */
  get bodies() {
    const events = this.sets.flatMap(({ offered, resources }) => (offered ? [...resources.values()] : []));
    return Object.fromEntries(events.map(({ path, body }) => [path, body]));
  }

  /**
   * Creates, updates or, without a body, deletes. `wait` may be 0, for equal times.
   * `sets` has the numbers of the sets that it is in from now on.
   */
  change(path, body, wait, sets = this.resources.get(path)?.sets ?? [0]) {
    if (body === undefined && !this.resources.has(path)) return;
    const clock = this.#clock;
    clock.now += wait;
    // Without a hash, no listing can tell two versions with one lastmod apart.
    const last = this.#events.findLast((event) => event.path === path);
    const alike = !this.#hashed && this.sets[0].dialect.lastmod === true && last?.clock === clock.now;
    if (clock.now <= clock.sealed || alike) clock.now++;
    const event = { path, body, sets, clock: clock.now, n: this.#events.length };
    this.#events.push(event);
    const members = sets.map((n) => this.sets[n % this.sets.length]);
    for (const set of this.sets) set.record(members.includes(set) ? event : { ...event, body: undefined });
    if (body === undefined) this.resources.delete(path);
    else this.resources.set(path, event);
  }

  renewLater() {
    this.#clock.now++;
    for (const set of this.sets) set.renew();
  }

  #document(path) {
    const [, n, rest] = /^\/set(\d)(\/.*)$/.exec(path) ?? [];
    if (path !== "/description.xml") return this.sets[n]?.document(rest);
    const offered = this.sets.filter((set) => set.offered);
    return urlset(
      { capability: "description", namespace: this.sets[0].dialect.namespace },
      offered.map(({ url }) => ({ loc: `${url}/capabilitylist.xml`, capability: "capabilitylist" })),
    );
  }

  lookUp(path) {
    return (_, response) => {
      const fault = this.onRequest?.(path);
      const body = this.bodies[path] ?? this.#document(path);
      if (this.resources.has(path) && (body === undefined || fault === "gone")) this.denied.push(path);
      if (this.resources.has(path) && this.sets.some((set) => set.hasLost(path))) this.strayed.add(path);
      if (body === undefined) return { status: 404 };
      // Wrong bytes under status 200 can be noticed only by a listed hash.
      const unnoticeable = !this.#hashed && this.resources.has(path) && ["page", "half"].includes(fault);
      if (fault) return FAULTS[unnoticeable ? "error" : fault](response, Buffer.from(body));
      return { body, headers: this.style.etags ? { etag: `"${md5(body)}"` } : {} };
    };
  }
}
