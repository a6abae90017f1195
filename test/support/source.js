import { Server } from "./server.js";
import { digest, md5, sitemapindex, time, urlset } from "./xml.js";

/**
 * A well-behaved ResourceSync 1.1 Source of one set, whose documents are made from its history on each request.
 * Every change moves its clock on by ten seconds. Anything in `routes` or `hooks` overrides what it would answer.
 */
export class Source extends Server {
  /** By path: `{body, lastmod}`. */
  resources = new Map();
  /** `{path, change, clock, body, lastmod}`, oldest first. */
  history = [];
  clock = 0;
  capabilities = ["resourcelist", "changelist"];
  /** The listed algorithm, or null for no hash and no length. */
  hash = "md5";
  /** When set, the Resource List is an index of parts with this many entries. */
  partSize;
  /** Where the Change Lists begin, and where each closed one ends. */
  boundaries = [0];
  /** A Resource List that stays as it was: see `freezeListing`. */
  frozen;

  /** Starts a Source that has these files, by path. */
  static async of(files = {}, settings = {}, host = undefined) {
    const source = Object.assign(await this.start(host), settings);
    for (const [path, body] of Object.entries(files)) source.put(path, body);
    return source;
  }

  put(path, body) {
    this.clock += 10;
    const version = { body, lastmod: time(this.clock) };
    this.history.push({
      path,
      change: this.resources.has(path) ? "updated" : "created",
      clock: this.clock,
      ...version,
    });
    this.resources.set(path, version);
  }

  delete(path) {
    this.clock += 10;
    this.history.push({ path, change: "deleted", clock: this.clock });
    this.resources.delete(path);
  }

  /** Closes the open Change List, which makes the set's Change List an index. */
  closeChangeList() {
    this.boundaries.push(this.clock);
  }

  /** Withdraws every change so far. */
  dropChanges() {
    this.boundaries = [this.clock];
  }

  freezeListing() {
    this.frozen = { clock: this.clock, resources: new Map(this.resources) };
  }

  /** What a mirror of it must hold, by path. */
  files() {
    const held = [...this.resources].map(([path, { body }]) => [`${this.folder}${path}`, String(body)]);
    return Object.fromEntries(held);
  }

  entry(path, { body, lastmod }) {
    const fixity = this.hash &&
      body !== undefined && { hash: `${this.hash}:${digest(this.hash, body)}`, length: Buffer.byteLength(body) };
    return { loc: this.url + path, lastmod, ...fixity };
  }

  head(capability, more) {
    return { capability, links: [{ rel: "up", href: `${this.url}/capabilitylist.xml` }], ...more };
  }

  resourceList(part) {
    const { clock, resources } = this.frozen ?? this;
    const entries = [...resources].map(([path, version]) => this.entry(path, version));
    const head = this.head("resourcelist", { at: time(clock) });
    if (!this.partSize) return urlset(head, entries);
    if (part !== undefined) return urlset(head, entries.slice(part * this.partSize, (part + 1) * this.partSize));
    const length = Math.ceil(entries.length / this.partSize);
    return sitemapindex(
      head,
      Array.from({ length }, (_, n) => ({ loc: `${this.url}/resourcelist-${n}.xml` })),
    );
  }

  changeList(part) {
    const { boundaries } = this;
    const window = (n) => ({
      from: time(boundaries[n]),
      until: n + 1 < boundaries.length ? time(boundaries[n + 1]) : undefined,
    });
    if (part === undefined && boundaries.length > 1) {
      const lists = boundaries.map((_, n) => ({ loc: `${this.url}/changelist-${n}.xml`, ...window(n) }));
      return sitemapindex(this.head("changelist", { from: time(boundaries[0]) }), lists);
    }
    const n = part ?? 0;
    const events = this.history.filter(({ clock }) => clock > boundaries[n] && clock <= (boundaries[n + 1] ?? clock));
    const entries = events.map((event) => ({
      ...this.entry(event.path, event),
      change: event.change,
      datetime: time(event.clock),
    }));
    return urlset(this.head("changelist", window(n)), entries);
  }

  document(path) {
    if (path === "/.well-known/resourcesync") {
      return urlset({ capability: "description" }, [
        { loc: `${this.url}/capabilitylist.xml`, capability: "capabilitylist" },
      ]);
    }
    if (path === "/capabilitylist.xml") {
      const links = [{ rel: "up", href: `${this.url}/.well-known/resourcesync` }];
      const entries = this.capabilities.map((capability) => ({ loc: `${this.url}/${capability}.xml`, capability }));
      return urlset({ capability: "capabilitylist", links }, entries);
    }
    const [, kind, part] = /^\/(resourcelist|changelist)(?:-(\d+))?\.xml$/.exec(path) ?? [];
    if (!this.capabilities.includes(kind)) return undefined;
    return this[kind === "resourcelist" ? "resourceList" : "changeList"](part && Number(part));
  }

  lookUp(path) {
    const body = this.routes.has(path) ? undefined : (this.resources.get(path)?.body ?? this.document(path));
    return body === undefined ? super.lookUp(path) : { body, headers: { etag: `"v${md5(body)}"` } };
  }

  /** The paths of the resources, as against documents, that were asked for since the last call. */
  takeDownloads() {
    return this.takePaths()
      .filter((path) => !/^\/($|\.well-known\/|(capability|resource|change)(list|dump).*\.xml$)/.test(path))
      .sort();
  }
}
