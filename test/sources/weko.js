import { digest, time, urlset } from "../support/xml.js";
import { zip } from "../support/zip.js";
import { DAY, imitation, pointers } from "./support.js";

const KINDS = ["resourcelist", "resourcedump", "changelist", "changedump"];
const COLLECTIONS = [0, 1];

/**
 * Lists hold metadata records and dumps their attached files, for each of two collections. Everything is made on
 * request, by a clock that each request moves on. `state.algorithm` is that of the checksum labelled `sha-256`.
 */
export async function weko(settings) {
  const site = await imitation();
  const { routes, at } = site;
  const records = new Map();
  const changes = [];
  const state = { now: 100, manifests: true, algorithm: "sha-256", most: 10_000, ...settings };
  const moment = () => time(++state.now);
  const base = (id) => `/resync/${id % 2}`;
  const recordPath = (id) => `${base(id)}/records/${id}`;
  const filePath = (id) => `/record/${id}/files/論文 ${id}.pdf`;
  const memberPath = (id) => `recid_${id}/論文 ${id}.pdf`;

  const member = (id, body, change) => ({
    loc: at(filePath(id)),
    lastmod: moment(),
    hash: `sha-256:${digest(state.algorithm, body)}`,
    length: Buffer.byteLength(body),
    path: memberPath(id),
    change,
  });
  /** Serves a package and the copy of its manifest, and returns what makes its entry. */
  const servePackage = (path, id, file, capability, entries) => {
    const manifest = () => urlset({ capability }, entries());
    const copy = path.replace(/\w+\.zip$/, `${capability}.xml`);
    routes.set(copy, () => (records.has(id) ? manifest() : { status: 404 }));
    routes.set(path, () =>
      records.has(id)
        ? zip([
            { name: `recid_${id}/`, mode: 0o40755 },
            { name: "export.tsv", body: `exported at ${moment()}` },
            ...(state.manifests ? [{ name: "manifest.xml", body: manifest() }] : []),
            ...(file ? [{ name: memberPath(id), body: file }] : []),
          ])
        : { status: 404 },
    );
    return () => ({ loc: at(path), links: state.manifests ? [{ rel: "contents", href: at(copy) }] : [] });
  };

  routes.set("/.well-known/resourcesync", pointers(at, "description", { "/resync/capability.xml": "capability" }));
  const offered = COLLECTIONS.flatMap((n) => KINDS.map((kind) => [`${base(n)}/${kind}.xml`, kind]));
  routes.set("/resync/capability.xml", pointers(at, "capabilitylist", Object.fromEntries(offered)));
  const up = { rel: "up", href: at("/resync/capability.xml") };
  for (const collection of COLLECTIONS) {
    const serve = (path, capability, entries, ...links) =>
      routes.set(path, () => urlset({ capability, links: [up, ...links] }, entries()));
    const top = (kind) => `${base(collection)}/${kind}.xml`;
    const daily = (kind, day) => `${base(collection)}/2024010${day + 1}/${kind}.xml`;
    const ours = () => [...records].filter(([id]) => id % 2 === collection);
    serve(top("resourcelist"), "resourcelist", () =>
      ours().map(([id, { lastmod }]) => ({ loc: at(recordPath(id)), lastmod })),
    );
    serve(top("resourcedump"), "resourcedump", () => ours().map(([, { lastmod, dump }]) => ({ ...dump(), lastmod })));
    for (const kind of ["changelist", "changedump"]) {
      serve(top(kind), kind, () =>
        Array.from({ length: Math.floor(state.now / DAY) + 1 }, (_, day) => ({
          loc: at(daily(kind, day)),
          capability: kind,
          from: time(day * DAY),
          until: time(Math.min((day + 1) * DAY, ++state.now)),
        })),
      );
    }
    for (let day = 0; day < 9; day++) {
      const those = () =>
        changes
          .filter(({ id, clock }) => !state.queryFails && id % 2 === collection && Math.floor(clock / DAY) === day)
          .slice(-state.most);
      const listed = ({ id, version, change, clock }) => {
        const superseded = change !== "deleted" && version < changes.findLast((other) => other.id === id).version;
        return { loc: at(recordPath(id) + (superseded ? `.${version}` : "")), lastmod: time(clock), change };
      };
      const dumped = ({ id, version, clock, dump }) => {
        const next = those().find((other) => other.id === id && other.version === version + 1);
        const [from, until] = [time(clock), next ? time(next.clock) : moment()];
        return { ...dump(), lastmod: from, type: "application/zip", from, until };
      };
      const entries = {
        changelist: () => those().map((change) => ({ ...listed(change), at: time(change.clock) })),
        changedump: () => those().flatMap((change) => (records.has(change.id) ? [dumped(change)] : [])),
      };
      for (const [kind, list] of Object.entries(entries))
        serve(daily(kind, day), kind, list, { rel: "index", href: at(top(kind)) });
    }
  }

  /** A `file` of null makes a record that has none. */
  const put = (id, body, file = `file of ${body}`) => {
    const old = records.get(id);
    state.now += 10;
    const [clock, version] = [state.now, (old?.version ?? 0) + 1];
    const whole = servePackage(`${base(id)}/${id}/file_content.zip`, id, file, "resourcedump-manifest", () =>
      file ? [member(id, file)] : [],
    );
    const changed = (one, other, change) => (one && one !== other ? [member(id, one, change)] : []);
    const dump = servePackage(
      `${base(id)}/${id}.${version}/change_dump_content.zip`,
      id,
      file,
      "changedump-manifest",
      () => [...changed(file, old?.file, "created"), ...changed(old?.file, file, "deleted")],
    );
    records.set(id, { body, file, version, lastmod: time(clock), dump: whole });
    changes.push({ id, version, change: old ? "updated" : "created", clock, dump });
    routes.set(recordPath(id), { body }).set(`${recordPath(id)}.${version}`, { body });
    if (file) routes.set(encodeURI(filePath(id)), file);
    else routes.delete(encodeURI(filePath(id)));
  };
  /** A deletion is listed only if the record has changed on the same day. */
  const remove = (id) => {
    const last = changes.findLast((change) => change.id === id);
    state.now += 10;
    if (Math.floor(last.clock / DAY) === Math.floor(state.now / DAY))
      changes.push({ ...last, change: "deleted", clock: state.now });
    records.delete(id);
    routes.delete(recordPath(id));
    routes.delete(encodeURI(filePath(id)));
  };
  const files = () =>
    Object.fromEntries(
      [...records].flatMap(([id, { body, file }]) => [
        [recordPath(id), body],
        ...(file ? [[encodeURI(filePath(id)), file]] : []),
      ]),
    );
  return { ...site, url: site.server.url, state, put, remove, files, filePath: (id) => encodeURI(filePath(id)) };
}
