import { rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { expect, test } from "vitest";
import { resolveUrl } from "../../dist/core/url.js";
import { ls, sync } from "../../dist/index.js";
import { commit } from "../../dist/mirror/commit.js";
import { Mirror } from "../../dist/mirror/mirror.js";
import { checkedMap, Layout } from "../../dist/mirror/tree/layout.js";
import { collect, readTrash, readTree, rsmirror, tempDir } from "../support/mirror.js";
import { rounds, SEED, SOAK_TIMEOUT } from "../support/soak.js";
import { Source } from "../support/source.js";
import { md5 } from "../support/xml.js";

test.each([
  ["http://example.org/pdf/1234.pdf", "example.org/pdf/1234.pdf"],
  ["https://example.org:8080/a", "example.org_8080/a"],
  ["http://[2001:db8::1]:81/a", "2001_db8__1_81/a"],
  ["http://example.org/", "example.org/index.html"],
  ["http://example.org/a%20b/caf%C3%A9", "example.org/a b/café"],
  ["http://example.org/caf%E9", "example.org/caf%E9"],
  ["http://example.org/a%2Fb%5Cc%00%0A", "example.org/a%2Fb%5Cc%00%0A"],
  ["http://example.org/a//b", "example.org/a/_/b"],
  ["http://example.org/get?id=1/2", "example.org/get@id=1%2F2"],
  ["http://example.org/.RSmirror/x", "example.org/%2ERSmirror/x"],
])("%s would like to be %s", (url, path) => {
  expect(new Layout({}).pathOf(url)).toBe(path);
});

const pieces = [
  ...["a", "A", "b", "", ".", "..", "%2e", "%2E%2e", "%2F", "%5C", "%00", "%", "%25", "%ff", "é", "e\u0301", "ß", "SS"],
  ...[
    "_",
    "a~dir",
    "index.html",
    ".rsmirror",
    "%2Ersmirror",
    "?",
    "?a",
    "@a",
    "😀".repeat(70),
    "n".repeat(256),
    "d/".repeat(700),
  ],
];
const urlOf = (segment, maxLength) =>
  fc
    .tuple(
      fc.constantFrom("http://h/", "http://h/", "https://h/", "http://h:81/", "http://h_81/"),
      fc.array(segment, { maxLength }),
    )
    .map(([origin, segments]) => resolveUrl(origin + segments.join("/")));

test("no URL leads out of the mirror, into its state, or to a name that a file system refuses", () => {
  const piece = fc.oneof(fc.constantFrom(...pieces), fc.string({ unit: "binary", maxLength: 3 }));
  const segment = fc.array(piece, { maxLength: 3 }).map((parts) => parts.join(""));
  const map = fc.constantFrom({}, { "http://h/": "." }, { "http://h/a": "." }, { "http://h/a/": "x/y" });
  const property = fc.property(urlOf(segment, 5), map, (url, pairs) => {
    const path = new Layout(checkedMap(pairs)).pathOf(url);
    expect(Buffer.byteLength(path)).toBeLessThanOrEqual(2048);
    const bad = (name) => /^(|\.|\.\.|\.rsmirror)$|[\\\p{Cc}]/iu.test(name) || Buffer.byteLength(name) > 255;
    expect(path.split("/").filter(bad)).toEqual([]);
  });
  fc.assert(property, { seed: SEED, numRuns: rounds(2000) });
});

/** Runs, and an order in which to find the last one's URLs again. */
const KNOWN = [
  [["/A/x", "/a/y"], ["/a/y"], ["/a/y", "/A"]],
  [
    ["/A", "/A/x"],
    ["/A/x", "/a/y"],
  ],
  [["/a~dir", "/A", "/A/x"]],
].map((paths) => {
  const runs = paths.map((run) => run.map((path) => `http://h${path}`));
  return [[runs, runs.at(-1).toReversed()]];
});

const contentOf = (url) => ({ length: 32, hashes: { md5: md5(md5(url)) }, mtime: Date.now(), verified: 0 });
const pathsOf = ({ state }) => Object.fromEntries([...state.resources.values()].map(({ url, path }) => [url, path]));

test("URLs never share a file, keep it across runs, and find it again without the state", {
  timeout: SOAK_TIMEOUT,
}, async () => {
  const root = tempDir();
  const layout = new Layout({});
  const awkward = fc.constantFrom(...pieces.map((piece) => piece.replace(/(d\/){30,}/, "q".repeat(2100))));
  const urls = fc.uniqueArray(
    urlOf(fc.oneof({ arbitrary: fc.constantFrom("a", "A", "", "b"), weight: 3 }, awkward), 3),
    {
      minLength: 5,
      maxLength: 25,
      size: "max",
    },
  );
  const history = urls.chain((all) =>
    fc.tuple(
      fc.array(fc.shuffledSubarray(all), { minLength: 1, maxLength: 3 }),
      fc.shuffledSubarray(all, { minLength: all.length }),
    ),
  );
  let count = 0;
  const property = fc.asyncProperty(history, async ([runs, order]) => {
    const dir = join(root, String(count++));
    const access = { mode: "write", create: true };
    let held = {};
    for (const wanted of runs) {
      await Mirror.use({ dir }, access, async (mirror) => {
        mirror.state.transaction(() => mirror.state.sources.put(1, { id: 1 }));
        const gone = Object.keys(held).filter((url) => !wanted.includes(url));
        const stores = wanted.map((url) => {
          const temp = mirror.temporaryPath();
          writeFileSync(temp, md5(url));
          return {
            kind: "store",
            url,
            source: 1,
            temp,
            preferredPath: layout.pathOf(url),
            content: contentOf(url),
            sets: [],
          };
        });
        const result = await commit(mirror, [...gone.map((url) => ({ kind: "remove", url, source: 1 })), ...stores]);
        expect([result.displaced, result.outcomes.filter(({ failure }) => failure)]).toEqual([[], []]);
        const now = pathsOf(mirror);
        for (const url of wanted) expect(now[url]).toBe(held[url] ?? now[url]);
        held = now;
      });
      expect(readTree(dir)).toEqual(Object.fromEntries(wanted.map((url) => [held[url], md5(url)])));
      // Also where the file system ignores case and Unicode form.
      const folded = Object.values(held).map((path) => path.normalize("NFD").toUpperCase());
      expect(new Set(folded).size).toBe(wanted.length);
      expect(folded.filter((file) => folded.some((other) => other.startsWith(`${file}/`)))).toEqual([]);
    }
    rmSync(join(dir, ".rsmirror"), { recursive: true });
    await Mirror.use({ dir }, access, async (mirror) => {
      for (const url of order.filter((url) => url in held)) {
        const path = mirror.placement.adoptable(url, layout.pathOf(url))?.path;
        expect(path, url).toBe(held[url]);
        mirror.state.transaction(() => mirror.placement.reserve(++count, path));
      }
    });
  });
  await fc.assert(property, { seed: SEED, numRuns: rounds(25), endOnFailure: true, examples: KNOWN });
});

test("a directory keeps its name although the transaction that first reserved it has failed", async () => {
  await Mirror.use({ dir: tempDir() }, { mode: "write", create: true }, ({ state, placement }) => {
    const assign = (id, path) => state.transaction(() => placement.assign(id, `http://h/${id}`, path));
    const failing = () => {
      assign(1, "h/a/1");
      throw new Error("disk full");
    };
    expect(() => state.transaction(failing)).toThrow("disk full");
    expect(assign(2, "h/a/2")).toBe("h/a/2");
    expect(assign(3, "h/a")).toMatch(/^h\/a~\w{8}$/);
  });
});

test("a file may take the name of a directory that has gone, and the next directory then gets another", async () => {
  await Mirror.use({ dir: tempDir() }, { mode: "write", create: true }, ({ state, placement }) => {
    const assign = (id, path) => placement.assign(id, `http://h/${id}`, path);
    state.transaction(() => {
      for (const id of [1, 2]) assign(id, `h/a/${id}`);
      for (const id of [1, 2]) placement.release(id, `h/a/${id}`);
      placement.release(undefined, "h/a");
      expect([assign(3, "h/a"), assign(4, "h/a/4")]).toEqual(["h/a", "h/a~dir/4"]);
    });
  });
});

const RIVALS = ["/a", "/a/", "/a/b", "/a/index.html", "/A", "/a?x", "/a@x", "/a%2Fb", "/a%2fb", "/%C3%A9", "/e%CC%81"];
const LONG = ["1", "2"].flatMap((end) => [`/${"n".repeat(300)}${end}.pdf`, `/${"deep/".repeat(600)}${end}`]);

test.each([
  ["in order", [...RIVALS, ...LONG]],
  ["in reverse", [...RIVALS, ...LONG].reverse()],
])("a Source of colliding URLs is mirrored over several runs, %s", async (_, paths) => {
  const source = await Source.of();
  const dir = tempDir();
  const check = async () => {
    const tree = readTree(dir);
    const held = (await collect(ls({ dir }))).map(({ url, path }) => [url.slice(source.url.length), tree[path]]);
    expect(Object.fromEntries(held)).toEqual(
      Object.fromEntries([...source.resources.keys()].map((path) => [path, md5(path)])),
    );
    expect(Object.keys(tree)).toHaveLength(held.length);
  };
  for (let start = 0; start < paths.length; start += 7) {
    for (const path of paths.slice(start, start + 7)) source.put(path, md5(path));
    expect(await sync({ url: source.url, dir })).toMatchObject({ ok: true, warnings: [] });
    await check();
  }
  rmSync(join(dir, ".rsmirror/state"), { recursive: true });
  source.takeRequests();
  expect(await sync({ dir })).toMatchObject({ ok: true, adopted: paths.length });
  expect(source.takeDownloads()).toEqual([]);
  for (const path of paths.filter((_, n) => n % 2)) source.delete(path);
  expect(await sync({ dir })).toMatchObject({ ok: true });
  await check();
  expect(Object.keys(readTrash(dir))).toHaveLength(paths.length >> 1);
});

test("--map puts prefixes under paths, is remembered, and cannot reach the state", async () => {
  const source = await Source.of({ "/a": "a", "/pdf/1": "1", "/pdfs/2": "2", "/.rsmirror/mirror.json": "{}" });
  const dir = tempDir();
  const maps = ["--map", `${source.url}/=.`, "--map", `${source.url}/pdf=papers/all/`];
  expect((await rsmirror(["sync", source.url, dir, ...maps])).code).toBe(0);
  source.put("/pdf/3", "3");
  await sync({ dir });
  expect(readTree(dir)).toEqual({
    a: "a",
    "papers/all/1": "1",
    "papers/all/3": "3",
    "pdfs/2": "2",
    "%2Ersmirror/mirror.json": "{}",
  });
  await expect(sync({ dir, map: { [source.url]: "other" } })).rejects.toMatchObject({ code: "usage" });
});

test.each(["..", "a/../..", "/etc", ".rsmirror", "a/.RSMIRROR/b"])("--map refuses the path %s", (path) => {
  expect(() => checkedMap({ "http://example.org/": path })).toThrow(/Cannot map/);
});

test("two sources that are mapped to one place share no file", async () => {
  const dir = tempDir();
  for (const body of ["first", "second"]) {
    const { url } = await Source.of({ "/a": body });
    expect(await sync({ url, dir, map: { [url]: "." } })).toMatchObject({ ok: true, created: 1 });
  }
  expect(Object.values(readTree(dir))).toEqual(["first", "second"]);
});
