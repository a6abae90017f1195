// An Atom Source that tells the truth, over a network that may not.
import { at, entry, feed, md5, previous, tombstone } from "../atom/support.js";
import { Server } from "../support/server.js";
import { FAULTS } from "./model.js";

/** Each entry's id, and the path of its files in a mirror up to their endings. */
export const ENTRIES = [0, 1, 2, 3, 4, 5].map((n) =>
  n % 2 ? { id: `urn:x:${n}`, stem: `urn/x:${n}` } : { id: `https://id.example/r/${n}`, stem: `id.example/r/${n}` },
);

const linkTo = (rel, type, more = "") => `link rel="${rel}" type="${type}" ${more} href`;

/** The files that an entry may have. All entries link one `licence`. */
const PARTS = {
  inline: { ending: ".txt" },
  linked: { ending: ".txt", extension: "txt", tag: 'content type="text/plain" src' },
  alternate: { ending: ".pdf", extension: "pdf", tag: linkTo("alternate", "application/pdf") },
  annex: { ending: "/annex.png", extension: "png", tag: linkTo("enclosure", "image/png", 'dct:isFormatOf="#annex"') },
  licence: { ending: "/licence.txt", tag: linkTo("enclosure", "text/plain", 'dct:isFormatOf="#licence"') },
};

export const SHAPES = [
  ["linked"],
  ["inline"],
  ["linked", "annex"],
  ["inline", "annex"],
  ["alternate"],
  ["linked", "alternate", "annex", "licence"],
  ["inline", "licence"],
];

/** `place` is the directory that they are served from. Not every version changes every file. */
function filesOf(n, version, shape, place) {
  return SHAPES[shape].map((part) => {
    const { ending, extension, tag } = PARTS[part];
    const file = { tag, path: ENTRIES[n].stem + ending };
    if (part === "licence") return { ...file, url: "/licence.txt", body: "free" };
    const body = `${ending} of ${n} is ${part === "annex" ? version >> 1 : version}`;
    return { ...file, url: tag && `/files/${place}/${n}.${extension}`, body };
  });
}

/**
 * One feed. `kind` is "archived", "complete", or "complete with tombstones". An archived one that is `compact` drops
 * an event from its subscription document when a later one takes its place.
 */
class PublishedFeed {
  /** The events of each page, oldest first. The last page is the subscription document. */
  #pages = [[]];

  constructor(name, { kind, compact }) {
    Object.assign(this, { name, kind, compact, id: `tag:example.org,2024:${name}` });
  }

  /** Without `markup`, the entry is deleted. */
  record(id, time, markup) {
    const events = this.#pages.pop().filter((event) => event.id !== id || (this.kind === "archived" && !this.compact));
    if (markup !== undefined) events.push({ id, xml: entry(id, time, markup) });
    else if (this.kind !== "complete") events.push({ id, xml: tombstone(id, time) });
    this.#pages.push(events);
    this.updated = time;
  }

  archive() {
    if (this.kind === "archived") this.#pages.push([]);
  }

  document(page = this.#pages.length - 1) {
    const events = this.#pages[page]?.map(({ xml }) => xml).reverse();
    const link = page > 0 ? previous(`/${this.name}/archive-${page - 1}`) : "";
    const head = `<updated>${at(this.updated ?? 0)}</updated>${this.kind === "archived" ? link : "<fh:complete/>"}`;
    return events && feed(head + events.join(""), this.id);
  }
}

/**
 * `style` is that of a `PublishedFeed`, and says whether links have a `hash` and a `length`, and answers `etags`.
 * With `subfeeds`, a list of kinds, the Source is a feed of those feeds.
 */
export class FeedModel extends Server {
  /** Called before each request is answered. It may return the name of a fault. */
  onRequest;
  /** By number, the latest event of each entry: its `time`, its `holder`, and unless it is deleted its `files`. */
  #latest = new Map();
  #now = 10;
  #moves = 0;
  #top;
  #subfeeds;
  /** By sub-feed, the time of its latest event in the feed of feeds. */
  #announced = new Map();
  #dropped = new Set();

  constructor(style) {
    super();
    this.style = style;
    this.#top = new PublishedFeed("top", style);
    this.#subfeeds = style.subfeeds?.map((kind, n) => new PublishedFeed(`sub${n}`, { ...style, kind })) ?? [];
  }

  get entryPoint() {
    return `${this.url}/feed-${this.#moves}`;
  }

  /** What a mirror should hold: the body of each file by its path there. */
  get tree() {
    const files = [...this.#latest.values()].flatMap(({ holder, files = [] }) =>
      this.#dropped.has(holder) ? [] : files,
    );
    return Object.fromEntries(files.map(({ path, body }) => [path, body]));
  }

  /** Creates or updates entry `n`. `wait` may be 0, for equal times. It goes to another sub-feed if `to` says so. */
  put(n, version, shape = 0, place = 0, wait = 10, to = undefined) {
    const before = this.#latest.get(n);
    const holder = this.#subfeeds[to] ?? before?.holder ?? this.#subfeeds[n % 2] ?? this.#top;
    if (before && before.holder !== holder) this.delete(n, 0);
    // Two versions of one entry with one time cannot be put in order, and a tombstone wins a tie.
    this.#now = Math.max(this.#now + wait, (this.#latest.get(n)?.time ?? 0) + 1);
    this.#publish(n, holder, filesOf(n, version, shape, place));
  }

  delete(n, wait = 10) {
    const before = this.#latest.get(n);
    if (!before?.files) return;
    this.#now += wait;
    this.#publish(n, before.holder, undefined);
  }

  /** Turns the subscription document of sub-feed `n`, or else of the Source's own feed, into an archive. */
  archive(n) {
    (this.#subfeeds[n] ?? this.#top).archive();
  }

  /** Takes sub-feed `n` out of the feed of feeds, or puts it back. */
  offer(n, offered) {
    const subfeed = this.#subfeeds[n];
    if (!subfeed || offered !== this.#dropped.has(subfeed)) return;
    this.#dropped[offered ? "delete" : "add"](subfeed);
    this.#announce(subfeed);
  }

  /** Gives the feed a new URL. */
  move() {
    this.#moves++;
  }

  /** A fault of the Source: the bytes of an entry change, and no feed says so. */
  changeSilently(n) {
    for (const file of this.#latest.get(n).files) file.body += ", changed";
  }

  #publish(n, holder, files) {
    this.#latest.set(n, { time: this.#now, holder, files });
    holder.record(ENTRIES[n].id, this.#now, files?.map((file) => this.#markup(file)).join(""));
    if (holder !== this.#top && !this.#dropped.has(holder)) this.#announce(holder);
  }

  #markup({ tag, url, body }) {
    if (!url) return `<content>${body}</content>`;
    const { hash, length } = this.style;
    return `<${tag}="${url}"${hash ? ` hash="md5:${md5(body)}"` : ""}${length ? ` length="${body.length}"` : ""}/>`;
  }

  /** Only a later time tells a reader to look at a sub-feed again. */
  #announce(subfeed) {
    const time = Math.max(this.#now, this.#top.updated ?? 0, (this.#announced.get(subfeed) ?? 0) + 1);
    const content = `<content type="application/atom+xml;type=feed" src="/${subfeed.name}/current"/>`;
    this.#announced.set(subfeed, time);
    this.#top.record(subfeed.id, time, this.#dropped.has(subfeed) ? undefined : content);
  }

  #document(path) {
    if (this.url + path === this.entryPoint) return this.#top.document();
    const [, name, page] = /^\/(\w+)\/(?:current|archive-(\d+))$/.exec(path) ?? [];
    return [this.#top, ...this.#subfeeds].find((feed) => feed.name === name)?.document(page && Number(page));
  }

  lookUp(path) {
    return (_, response) => {
      const fault = this.onRequest?.(path);
      const file = [...this.#latest.values()].flatMap(({ files = [] }) => files).find(({ url }) => url === path);
      const body = file?.body ?? this.#document(path);
      if (body === undefined) return { status: 404 };
      // Wrong bytes under status 200 can be noticed only by a listed hash or length.
      const unnoticeable = file && !this.style.hash && !this.style.length && ["page", "half"].includes(fault);
      if (fault) return FAULTS[unnoticeable ? "error" : fault](response, Buffer.from(body));
      return { body, headers: this.style.etags ? { etag: `"${md5(body)}"` } : {} };
    };
  }
}
