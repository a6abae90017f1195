import { Source } from "./source.js";
import { md5, time, urlset } from "./xml.js";
import { zip } from "./zip.js";

/** A Source that also publishes dumps and archives. What is published stays as it was made. */
export class DumpSource extends Source {
  /** The entries of the Change Dump, oldest first. */
  changePackages = [];
  /** The entries of each archive, by its capability. */
  archives = {};
  #made = 0;

  offer(capability) {
    if (!this.capabilities.includes(capability)) this.capabilities = [...this.capabilities, capability];
  }

  /** Serves a package of `{entry, body}` items, and returns its entry. `edit` may change its members, and `pack` its format. */
  package(head, items, { contents = false, edit = (members) => members, pack, ...options } = {}) {
    const name = `/packages/${++this.#made}`;
    const paths = items.map(({ body }, n) => (body === undefined ? undefined : `/bits/${n}`));
    const manifest = urlset(
      this.head(head.capability, head),
      items.map(({ entry }, n) => ({ ...entry, path: paths[n] })),
    );
    const files = items.flatMap(({ body }, n) => (paths[n] ? [{ name: paths[n].slice(1), body }] : []));
    const members = edit([{ name: "manifest.xml", body: manifest }, ...files]);
    const body = pack ? pack(members) : zip(members, options);
    this.routes.set(`${name}.zip`, body);
    this.routes.set(`${name}-manifest.xml`, manifest);
    const links = contents ? [{ rel: "contents", href: `${this.url}${name}-manifest.xml` }] : [];
    return {
      loc: `${this.url}${name}.zip`,
      type: "application/zip",
      length: body.length,
      hash: `md5:${md5(body)}`,
      links,
    };
  }

  /** Publishes the resources as they are now, `perPackage` to a package, and returns the packages' entries. */
  publishDump({ perPackage = Number.POSITIVE_INFINITY, ...options } = {}) {
    const at = time(this.clock);
    const items = [...this.resources].map(([path, version]) => ({
      entry: this.entry(path, version),
      body: version.body,
    }));
    const packages = [];
    while (items.length > 0)
      packages.push(this.package({ capability: "resourcedump-manifest", at }, items.splice(0, perPackage), options));
    this.routes.set("/resourcedump.xml", urlset(this.head("resourcedump", { at }), packages));
    this.offer("resourcedump");
    return packages;
  }

  eventsBetween(from, until) {
    return this.history
      .filter(({ clock }) => clock > from && clock <= until)
      .map((event) => ({
        entry: { ...this.entry(event.path, event), change: event.change, datetime: time(event.clock) },
        body: event.body,
      }));
  }

  /** Packs the changes since the last package, or since `from`. */
  publishChangePackage({ from = this.packedUntil ?? 0, ...options } = {}) {
    const window = { from: time(from), until: time(this.clock) };
    const entry = this.package(
      { capability: "changedump-manifest", ...window },
      this.eventsBetween(from, this.clock),
      options,
    );
    this.changePackages.push({ ...entry, ...window });
    this.packedUntil = this.clock;
    this.#publishChangeDump();
    return entry;
  }

  #publishChangeDump() {
    const from = this.changePackages[0]?.from ?? time(this.clock);
    this.routes.set("/changedump.xml", urlset(this.head("changedump", { from }), this.changePackages));
    this.offer("changedump");
  }

  /** Copies a current document into its archive, and returns its new path. */
  archive(capability, body, times) {
    const path = `/archive/${capability}-${++this.#made}.xml`;
    const kind = `${capability}-archive`;
    this.routes.set(path, body);
    this.archives[kind] = [...(this.archives[kind] ?? []), { loc: this.url + path, ...times }];
    this.routes.set(`/${kind}.xml`, () => urlset(this.head(kind), this.archives[kind]));
    this.offer(kind);
    return path;
  }

  /** Moves the changes so far from the Change List to its archive. */
  archiveChanges() {
    const window = { from: time(this.boundaries[0]), until: time(this.clock) };
    const entries = this.eventsBetween(this.boundaries[0], this.clock).map(({ entry }) => entry);
    this.dropChanges();
    return this.archive("changelist", urlset(this.head("changelist", window), entries), window);
  }

  /** Moves the packages so far from the Change Dump to its archive. */
  archiveChangeDump() {
    const packages = this.changePackages.splice(0);
    const window = { from: packages[0].from, until: packages.at(-1).until };
    this.#publishChangeDump();
    return this.archive("changedump", urlset(this.head("changedump", window), packages), window);
  }

  archiveDump() {
    return this.archive("resourcedump", this.routes.get("/resourcedump.xml"), { at: time(this.clock) });
  }

  archiveListing() {
    return this.archive("resourcelist", this.resourceList(), { at: time(this.clock) });
  }

  /** What was asked for since the last call: `{packages, resources, documents}`. */
  takeTraffic() {
    const paths = this.takePaths();
    const isDocument = (path) => path === "/" || /\.xml$|^\/\.well-known/.test(path);
    return {
      packages: paths.filter((path) => path.endsWith(".zip")),
      documents: paths.filter(isDocument),
      resources: paths.filter((path) => !path.endsWith(".zip") && !isDocument(path)).sort(),
    };
  }
}

/** `count` small files, by path. */
export const someFiles = (count, prefix = "/r") =>
  Object.fromEntries(
    Array.from({ length: count }, (_, n) => [`${prefix}${String(n).padStart(2, "0")}`, `body of ${prefix} ${n}`]),
  );
