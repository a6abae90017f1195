// One set of the model Source, which tells the truth in any dialect and mix of documents.
import { digest, md5, sitemapindex, time, urlset } from "../support/xml.js";
import { zip } from "../support/zip.js";

/** The attribute that dates a snapshot, and the times that an entry has. */
export const DIALECTS = {
  1.1: { snapshot: "at", datetime: true, lastmod: true },
  "1.1 without lastmod": { snapshot: "at", datetime: true },
  "1.1 without times": { snapshot: "at" },
  "1.1 with some datetimes": { snapshot: "at", datetime: "some", lastmod: true },
  "1.1 with old lastmods": { snapshot: "at", datetime: true, lastmod: "old" },
  "1.1 with only old lastmods": { snapshot: "at", lastmod: "old" },
  "1.0": { snapshot: "at", lastmod: true },
  0.9: { snapshot: "from", lastmod: true },
  draft: { snapshot: "modified", lastmod: true, namespace: "http://www.openarchives.org/rs/" },
};

/** How the entries of one kind of document differ from those of the other. */
export const MIXTURES = {
  "bare changes": { changes: { hash: null, lastmod: false } },
  "changes without hashes": { changes: { hash: null } },
  "listings without hashes": { listings: { hash: null } },
  "changes with another algorithm": { changes: { hash: "sha-1" } },
};

const PER_PART = 3;

/**
 * `style` has a `dialect`, a `hash` or null, a `mixed` kind, and whether there are `contents` links. Its `listing` is "live" (made for
 * each request), "cached" (renewed now and then) or "none"; `parts` puts it under an index. `dump`, `changeList` and
 * `changeDump` say what else is offered.
 */
export class PublishedSet {
  /** By path, the event that made the present version. */
  resources = new Map();
  /** Whether the Source Description names it. */
  offered = true;
  #clock;
  #origin;
  #routes = new Map();
  #listed = new Set();
  /** `{from, until, events}` of the Change Lists, oldest first; the last is open. */
  #lists = [{ n: 0, from: 0, events: [] }];
  #archivedLists = [];
  #packages = [];
  #archivedDumps = [];
  #unpacked = { from: 0, events: [] };
  #cached;
  #dumped;
  #made = 0;
  #lostUntil = -1;

  constructor(style, clock, url) {
    this.style = style;
    this.dialect = DIALECTS[style.dialect];
    this.url = url;
    this.#clock = clock;
    this.#origin = new URL(url).origin;
  }

  /** Without a body, the resource leaves the set. */
  record({ path, body, clock, n }) {
    const held = this.resources.has(path);
    if (body === undefined && !held) return;
    const event = { path, body, clock, n, change: body === undefined ? "deleted" : held ? "updated" : "created" };
    for (const { events } of [this.#lists.at(-1), this.#unpacked]) events.push(event);
    this.#listed.add(path);
    if (body === undefined) this.resources.delete(path);
    else this.resources.set(path, event);
  }

  hasLost(path) {
    return this.#listed.has(path) && !this.resources.has(path);
  }

  offer(offered) {
    this.offered = offered;
  }

  /** Makes the cached listing and the dump anew. */
  renew() {
    this.renewListing();
    this.renewDump();
  }

  renewListing() {
    this.#cached = this.#snapshot();
  }

  renewDump() {
    if (!this.style.dump) return;
    const { clock, events } = this.#snapshot();
    const head = (capability) => this.#head(capability, { [this.dialect.snapshot]: time(clock) });
    const packages = [];
    while (events.length > 0) packages.push(this.#package(head("resourcedump-manifest"), events.splice(0, 6), false));
    this.#routes.set("/resourcedump.xml", urlset(head("resourcedump"), packages));
    this.#dumped = clock;
  }

  closeList() {
    // The draft has one list, and no way to say what time it covers.
    if (this.style.dialect === "draft") return;
    this.#lists.at(-1).until = this.#clock.now;
    this.#lists.push({ n: ++this.#made, from: this.#clock.now, events: [] });
  }

  pack() {
    const { from, events } = this.#unpacked;
    if (!this.style.changeDump || events.length === 0) return;
    const window = { from: time(from), until: time(this.#clock.now) };
    this.#packages.push({ ...this.#package(this.#head("changedump-manifest", window), events, true), ...window });
    this.#unpacked = { from: this.#clock.now, events: [] };
  }

  /** Takes the changes so far out of the current documents, and into archives unless they are `lost`. */
  retire(lost) {
    if (this.style.dialect === "draft") return;
    // A gap within one instant has no length, so no document could show it.
    this.#clock.seal(++this.#clock.now);
    this.closeList();
    this.pack();
    const [lists, packages] = [this.#lists.splice(0, this.#lists.length - 1), this.#packages.splice(0)];
    if (lost) {
      this.#lostUntil = this.#unpacked.from = this.#clock.now;
      return;
    }
    this.#archivedLists.push(...lists);
    if (packages.length === 0) return;
    const window = { from: packages[0].from, until: packages.at(-1).until };
    const path = `/changedump-${++this.#made}.xml`;
    this.#routes.set(path, urlset(this.#head("changedump", window), packages));
    this.#archivedDumps.push({ loc: this.url + path, ...window });
  }

  /** Publishes what no document shows yet, and no more: a listing that the changes make up for stays old. */
  settle() {
    const { listing, changeList, changeDump } = this.style;
    if (!changeList) this.pack();
    const listed = listing === "none" ? this.#dumped : this.#cached.clock;
    if ((!changeList && !changeDump) || listed <= this.#lostUntil) this.renew();
  }

  #snapshot() {
    // A snapshot's time promises every change up to that instant. Change Lists may break that promise here, as they
    // are read again from that instant. A package that ends then is not downloaded, so Change Dumps must keep it.
    if (this.style.changeDump) this.#clock.seal();
    return { clock: this.#clock.now, events: [...this.resources.values()] };
  }

  #head(capability, more) {
    return { capability, namespace: this.dialect.namespace, ...more };
  }

  #entry({ path, body, clock, n }, kind = "listings") {
    const { hash = this.style.hash, lastmod: dated = this.dialect.lastmod } = MIXTURES[this.style.mixed]?.[kind] ?? {};
    const fixity = hash && body !== undefined && { hash: `${hash}:${digest(hash, body)}`, length: body.length };
    // An old file that is published keeps its own date, so these follow no order.
    const lastmod = dated ? time(dated === "old" ? -1e6 * (1 + ((n * 37) % 1009)) : clock) : undefined;
    return { loc: this.#origin + path, lastmod, ...fixity };
  }

  #changeEntry(event) {
    const { datetime } = this.dialect;
    const timed = datetime === true || (datetime === "some" && event.n % 3 > 0);
    return { ...this.#entry(event, "changes"), change: event.change, datetime: timed ? time(event.clock) : undefined };
  }

  #package(head, events, changes) {
    const name = `/package-${++this.#made}`;
    const entries = events.map((event) => ({
      ...(changes ? this.#changeEntry(event) : this.#entry(event)),
      path: event.body === undefined ? undefined : `/${event.n}`,
    }));
    const manifest = urlset(head, entries);
    const members = events.flatMap(({ n, body }) => (body === undefined ? [] : { name: String(n), body }));
    const body = zip([{ name: "manifest.xml", body: manifest }, ...members]);
    this.#routes.set(`${name}.zip`, body).set(`${name}.xml`, manifest);
    const links = this.style.contents ? [{ rel: "contents", href: `${this.url}${name}.xml` }] : [];
    const hash = this.style.hash ? `md5:${md5(body)}` : undefined;
    return { loc: `${this.url}${name}.zip`, type: "application/zip", length: body.length, hash, links };
  }

  #resourceList(part) {
    const { listing, parts } = this.style;
    const { clock, events } = listing === "live" ? this.#snapshot() : this.#cached;
    const head = this.#head("resourcelist", { [this.dialect.snapshot]: time(clock) });
    const entries = events.map((event) => this.#entry(event));
    if (!parts) return urlset(head, entries);
    // If entries moved between parts under an index that stays the same, nothing could show it.
    this.#clock.seal(clock);
    if (part !== undefined) return urlset(head, entries.slice(part * PER_PART, (part + 1) * PER_PART));
    const length = Math.ceil(entries.length / PER_PART);
    return sitemapindex(
      head,
      Array.from({ length }, (_, n) => ({ loc: `${this.url}/resourcelist-${n}.xml` })),
    );
  }

  #changeList(part) {
    const window = ({ from, until }) => ({ from: time(from), until: until && time(until) });
    const pointer = (list) => ({ loc: `${this.url}/changelist-${list.n}.xml`, ...window(list) });
    const [first] = this.#lists;
    if (part === "archive") return urlset(this.#head("changelist-archive"), this.#archivedLists.map(pointer));
    if (part === undefined && this.#lists.length > 1)
      return sitemapindex(this.#head("changelist", { from: time(first.from) }), this.#lists.map(pointer));
    const list = part ? [...this.#lists, ...this.#archivedLists].find(({ n }) => n === Number(part)) : first;
    if (!list) return undefined;
    const entries = list.events.map((event) => this.#changeEntry(event));
    if (this.style.dialect !== "draft") return urlset(this.#head("changelist", window(list)), entries);
    return urlset(this.#head("changelist", { modified: time(this.#clock.now) }), entries.reverse());
  }

  /** By its path below `url`. */
  document(path) {
    if (this.#routes.has(path)) return this.#routes.get(path);
    const { listing, dump, changeList, changeDump } = this.style;
    const [, kind, part] = /^\/([a-z]+)(?:-(\w+))?\.xml$/.exec(path) ?? [];
    if (kind === "resourcelist") return this.#resourceList(part && Number(part));
    if (kind === "changelist") return this.#changeList(part);
    if (kind === "changedump" && part === "archive")
      return urlset(this.#head("changedump-archive"), this.#archivedDumps);
    if (kind === "changedump") {
      return urlset(this.#head(kind, { from: this.#packages[0]?.from ?? time(this.#unpacked.from) }), this.#packages);
    }
    if (kind !== "capabilitylist") return undefined;
    const offered = Object.entries({
      resourcelist: listing !== "none",
      resourcedump: dump,
      changelist: changeList,
      changedump: changeDump,
      "changelist-archive": changeList && this.#archivedLists.length > 0,
      "changedump-archive": this.#archivedDumps.length > 0,
    }).filter(([, is]) => is);
    return urlset(
      this.#head(kind),
      offered.map(([capability]) => ({ loc: `${this.url}/${capability}.xml`, capability })),
    );
  }
}
