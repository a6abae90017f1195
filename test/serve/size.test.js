import { expect, test } from "vitest";
import { sync } from "../../dist/index.js";
import { Mirror } from "../../dist/mirror/mirror.js";
import { Table } from "../../dist/mirror/state/table.js";
import { Catalogue } from "../../dist/serve/catalogue/catalogue.js";
import { readTree, tempDir } from "../support/mirror.js";
import { Source } from "../support/source.js";
import { caughtUp, eventually, mirrorOf, served } from "./support.js";

/** Only the bytes can make a document too large here. */
const SIZES = { list: 1000, part: 25, feed: 25, bytes: 20_000 };
/** For a document's root, links and metadata. */
const FRAME = 1000;

const longPath = (n) => `/${n}/${`${"long".repeat(50)}/`.repeat(1 + (n % 5))}file.txt`;
const putAll = (source, numbers) => numbers.map((n) => source.put(longPath(n), `file ${n}`));
const range = (start, end) => Array.from({ length: end - start }, (_, n) => start + n);

/** The entries of every document that is published, by its path. Each document must be within the limit. */
async function documents(server) {
  const found = new Map();
  const paths = new Set(["resourcelist.xml", "changelist.xml", "feed/current"]);
  for (const path of paths) {
    const text = await server.read(path);
    expect(Buffer.byteLength(text), path).toBeLessThan(SIZES.bytes + FRAME);
    found.set(path, text.match(/^<(url|entry)>.*/gm) ?? []);
    for (const [, url] of text.matchAll(/(?:<sitemap><loc>|"prev-archive" href=")([^<"]+)/g))
      paths.add(url.slice(server.url.length));
  }
  return found;
}

const entriesOf = (found, prefix) => [...found].flatMap(([path, entries]) => (path.startsWith(prefix) ? entries : []));

test("long URLs make more documents, and an entry stays in the one that it was in", async () => {
  const source = await Source.of({ "/first.txt": "first" });
  const dir = await mirrorOf(source);
  const server = await served(dir, {}, SIZES);
  const copies = { "": tempDir(), "feed/current": tempDir() };
  const expectCopies = async () => {
    for (const [path, copy] of Object.entries(copies)) {
      const map = path ? undefined : { [`${server.url}files/`]: "." };
      expect(await sync({ url: server.url + path, dir: copy, map })).toMatchObject({ ok: true, warnings: [] });
      expect(readTree(copy)).toEqual(readTree(dir));
    }
  };
  await expectCopies();
  putAll(source, range(0, 30));
  await caughtUp(server, dir, source);
  const before = await documents(server);
  await expectCopies();

  putAll(source, range(30, 60));
  await caughtUp(server, dir, source);
  const after = await documents(server);
  await expectCopies();
  for (const [prefix, count] of Object.entries({ resourcelist: 61, changelist: 60, feed: 61 })) {
    expect(entriesOf(after, prefix)).toHaveLength(count);
    expect([...after.keys()].filter((path) => path.startsWith(prefix) && path.includes("_"))).not.toEqual([]);
  }
  before.delete("feed/current");
  for (const [path, entries] of before) expect(after.get(path).slice(0, entries.length)).toEqual(entries);
  for (const path of ["resourcelist-00000000_00001.xml", "changelist-00000000_00025.xml", "feed/0_00001"])
    expect((await server.get(path)).status).toBe(404);
});

test("resources that were updated before they were indexed do not overfill a part", async () => {
  const source = await Source.of({});
  putAll(source, range(0, 40));
  source.put("/last.txt", "last");
  const dir = await mirrorOf(source);
  await (await served(dir, {}, SIZES)).close();
  // As if the index had passed over all but the last, as it does for a version that has been replaced.
  await Mirror.use({ dir }, { mode: "write" }, ({ state }) =>
    state.transaction(() => {
      const { files } = new Catalogue(state);
      for (const [id, [url]] of [...files.entries()]) if (!url.endsWith("last.txt")) files.remove(id);
      forgetParts(state, ["resourcelist"]);
    }),
  );
  for (const n of range(0, 40)) source.put(longPath(n), `changed ${n}`);
  await sync({ dir });
  expect(entriesOf(await documents(await served(dir, {}, SIZES)), "resourcelist")).toHaveLength(41);
});

test("pages that an earlier release made are measured and cut", async () => {
  const source = await Source.of({});
  putAll(source, range(0, 40));
  const dir = await mirrorOf(source);
  await (await served(dir, {}, SIZES)).close();
  await Mirror.use({ dir }, { mode: "write" }, ({ state }) =>
    state.transaction(() => {
      state.meta.put("catalogue", { ...state.meta.get("catalogue"), measured: undefined });
      forgetParts(state, ["resourcelist", "changelist", "feed"]);
    }),
  );
  const server = await served(dir, {}, SIZES);
  await eventually(async () => (await server.get("feed/current")).status).toBe(200);
  const found = await documents(server);
  for (const prefix of ["resourcelist", "feed"]) expect(entriesOf(found, prefix)).toHaveLength(40);
});

function forgetParts(state, names) {
  for (const name of names) new Table(state.environment, `catalogue-${name}-parts`).removeAll({});
}
