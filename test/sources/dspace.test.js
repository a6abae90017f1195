import { expect, test } from "vitest";
import { sync } from "../../dist/index.js";
import { readTrash, readTree, tempDir } from "../support/mirror.js";
import { methods } from "../support/sync.js";
import { md5, sitemapindex, time, urlset } from "../support/xml.js";
import { zip } from "../support/zip.js";
import { imitation, pointers, warning } from "./support.js";

/** Years ahead of any clock here, as a local time with a `Z` is hours ahead. */
const local = (clock) => time(clock + 2_000_000_000);
const prefixed = (xml) =>
  xml.replace(/<(\/?)(urlset|sitemapindex|sitemap|url|loc|lastmod)\b/g, "<$1sm:$2").replace("xmlns=", "xmlns:sm=");

/** As Java writes it: each member's CRC and sizes come after its bytes, and its header has zeros. */
function streamed(members) {
  const [parts, directory] = [[], []];
  const size = (buffers) => buffers.reduce((sum, { length }) => sum + length, 0);
  for (const member of members) {
    const one = zip([member]);
    const split = one.readUInt32LE(one.length - 6);
    const [local, central] = [one.subarray(0, split), one.subarray(split, -22)];
    const descriptor = Buffer.concat([Buffer.from("PK\x07\x08"), local.subarray(14, 26)]);
    local.fill(0, 14, 26);
    local[6] |= 8;
    central[8] |= 8;
    central.writeUInt32LE(size(parts), 42);
    parts.push(local, descriptor);
    directory.push(central);
  }
  const end = zip([]);
  for (const offset of [8, 10]) end.writeUInt16LE(members.length, offset);
  end.writeUInt32LE(size(directory), 12);
  end.writeUInt32LE(size(parts), 16);
  return Buffer.concat([...parts, ...directory, end]);
}

/** The name that a file had when it was uploaded. */
const memberName = (path) => `/resources${path} (thèse #1 100%)`;

async function dspace() {
  const site = await imitation();
  const { routes, at } = site;
  const items = new Map();
  const history = [];
  let [clock, published, changed] = [0, 0, []];
  const document = (capability, more, entries) => prefixed(urlset({ capability, ...more }, entries));
  const entry = (path) => {
    const { body, lastmod } = items.get(path);
    const fixity = path.startsWith("/bitstream/") && { hash: `md5:${md5(body)}`, length: body.length };
    return { loc: at(path), lastmod, ...fixity };
  };
  const packageOf = (capability, paths) =>
    streamed([
      ...paths
        .filter((path) => !path.includes("unreadable"))
        .map((path) => ({ name: memberName(path), body: items.get(path).body })),
      {
        name: "/manifest.xml",
        body: document(
          capability,
          { from: local(clock) },
          paths.map((path) => ({ ...entry(path), path: memberName(path) })),
        ),
      },
    ]);
  const offer = (more) => {
    const all = { resourcelist: "/rs/1/resourcelist.xml", resourcedump: "/rs/1/resourcedump.xml", ...more };
    const entries = Object.entries(all).map(([capability, path]) => ({ loc: at(path), capability }));
    routes.set("/rs/1/capabilitylist.xml", document("capabilitylist", {}, entries));
    [published, changed] = [clock, []];
  };
  const put = (path, body) => {
    items.set(path, { body, lastmod: local(++clock) });
    routes.set(path, body);
    changed.push(path);
    history.push(path);
  };
  const remove = (path) => {
    items.delete(path);
    routes.delete(path);
    changed.push(path);
    history.push(path);
  };
  const rebase = (paths = [...items.keys()]) => {
    const from = local(++clock);
    routes.set("/rs/1/resourcelist.xml", document("resourcelist", { from }, paths.map(entry)));
    routes.set("/rs/1/resourcedump.zip", packageOf("resourcedump-manifest", paths));
    routes.set("/rs/1/resourcedump.xml", document("resourcedump", { from }, [{ loc: at("/rs/1/resourcedump.zip") }]));
    // With the earlier lists wiped, the next one goes back to the beginning of time.
    offer(
      published === 0 || paths.length < items.size ? {} : { changelist: changeList("1970-01-01T00:00:00Z", history) },
    );
  };
  const changeList = (from, paths) => {
    const window = { from, until: local(++clock) };
    const present = paths.filter((path) => items.has(path));
    const gone = paths.filter((path) => !items.has(path));
    const entries = [
      ...gone.map((path) => ({ loc: at(path.replace("/resource/", "/")), change: "deleted" })),
      ...present.map((path) => ({ ...entry(path), change: "updated" })),
    ];
    routes.set(`/rs/1/changelist_${clock}.xml`, document("changelist", window, entries));
    return `/rs/1/changelist_${clock}.xml`;
  };
  const update = () => {
    const changelist = changeList(local(published), changed);
    const changedump = `/rs/1/changedump_${clock}.zip`;
    const present = [...new Set(changed)].filter((path) => items.has(path));
    routes.set(changedump, packageOf("changedump-manifest", present));
    offer({ changelist, changedump });
  };
  routes.set(
    "/rs/index.xml",
    prefixed(sitemapindex({ capability: "description" }, [{ loc: at("/rs/1/description.xml") }])),
  );
  routes.set(
    "/rs/1/description.xml",
    document("description", {}, [{ loc: at("/rs/1/capabilitylist.xml"), capability: "capabilitylist" }]),
  );
  const files = () => Object.fromEntries([...items].map(([path, { body }]) => [path, body]));
  for (const path of ["/bitstream/1/a.pdf", "/bitstream/1/unreadable.pdf", "/resource/1/1", "/resource/1/2"])
    put(path, path);
  rebase();
  const first = await site.mirrors(files(), { url: at("/rs/index.xml") });
  return { ...site, first, put, remove, rebase, update, files };
}

test("the dump is taken, and a file that is missing from it is fetched", async () => {
  const { server, first, auditsClean } = await dspace();
  expect(first.packages).toHaveLength(1);
  expect(server.takePaths().filter((path) => !path.startsWith("/rs/"))).toEqual(["/bitstream/1/unreadable.pdf"]);
  await auditsClean();
});

test("the newest changes are found under their new name, and many are taken from the bare ZIP", async () => {
  const { put, update, files, mirrors, rests, auditsClean } = await dspace();
  for (const round of [1, 2, 3]) {
    put("/resource/1/1", `edit ${round}`);
    for (let n = 0; n < round; n++) put(`/bitstream/2/${n}.pdf`, `upload ${round}`);
    update();
    const result = await mirrors(files());
    expect(result.packages).toHaveLength(round === 3 ? 1 : 0);
    if (round > 1) expect(methods(result)).toEqual(["incremental"]);
  }
  await rests();
  await auditsClean();
});

test("an undated deletion is applied, and one under the wrong URL is reported until a rebase settles it", async () => {
  const { put, remove, update, rebase, files, mirrors, auditsClean } = await dspace();
  put("/resource/1/3", "new");
  update();
  await mirrors(files());
  for (const path of ["/bitstream/1/a.pdf", "/resource/1/1", "/resource/1/2"]) remove(path);
  update();
  const result = await mirrors({ ...files(), "/resource/1/1": "/resource/1/1", "/resource/1/2": "/resource/1/2" });
  expect(warning(result, "unknown-deletion")).toMatchObject({
    count: 2,
    message: expect.stringMatching(/\d\/1\/[12] /),
  });
  rebase();
  await mirrors(files(), { baselineEvery: 0 });
  await auditsClean();
});

test("a missed Change List ends runs with a gap until the next rebase", async () => {
  const { put, update, rebase, files, run, mirrors } = await dspace();
  for (const name of ["missed", "seen"]) {
    put(`/resource/1/${name}`, name);
    update();
  }
  for (const _ of [1, 2]) expect((await run()).failures).toMatchObject([{ code: "gap" }]);
  rebase();
  await mirrors(files());
});

test("a first sync between rebases says that it may be incomplete, until the next", async () => {
  const { at, put, update, rebase, files } = await dspace();
  for (const name of ["missed", "seen"]) {
    put(`/resource/1/${name}`, name);
    update();
  }
  const dir = tempDir();
  expect(warning(await sync({ dir, url: at("/rs/index.xml") }), "changes-incomplete")).toBeDefined();
  rebase();
  expect(await sync({ dir })).toMatchObject({ ok: true, warnings: [], created: 1 });
  expect(Object.values(readTree(dir)).sort()).toEqual(Object.values(files()).sort());
});

test("a set for each handle shares its resources with the site's, and they are fetched once", async () => {
  const { server, routes, at, put, rebase, files, mirrors, auditsClean } = await dspace();
  const descriptions = [1, 2].map((n) => ({ loc: at(`/rs/${n}/description.xml`) }));
  routes.set("/rs/index.xml", prefixed(sitemapindex({ capability: "resourcesync" }, descriptions)));
  routes.set("/rs/2/description.xml", prefixed(pointers(at, "resourcesync", { "/rs/2/caps.xml": "capabilitylist" })));
  routes.set("/rs/2/caps.xml", prefixed(pointers(at, "capabilitylist", { "/rs/2/list.xml": "resourcelist" })));
  routes.set("/rs/2/list.xml", () => routes.get("/rs/1/resourcelist.xml"));
  put("/resource/1/3", "in both");
  rebase();
  expect((await mirrors(files())).sets).toHaveLength(2);
  // A record has no hash, and the Change List of a rebase announces it anew.
  const fetched = server.takePaths().filter((path) => path in files());
  expect(fetched.sort()).toEqual(["/resource/1/1", "/resource/1/2", "/resource/1/3"]);
  await auditsClean();
});

test("a listing that an error has shortened a little sends files to the trash", async () => {
  const { dir, rebase, files, mirrors } = await dspace();
  const [lost, ...kept] = Object.entries(files());
  rebase(kept.map(([path]) => path));
  await mirrors(Object.fromEntries(kept));
  expect(Object.values(readTrash(dir))).toEqual([lost[1]]);
});

test("a listing that an error has emptied removes nothing", async () => {
  const { routes, rebase, files, run, held } = await dspace();
  rebase([]);
  expect(await run()).toMatchObject({ ok: false, withheld: 4 });
  routes.set("/rs/1/resourcelist.xml", { body: "" });
  await expect(run()).rejects.toThrow("resourcelist.xml");
  expect(await held()).toEqual(files());
});

test("a resource that was updated and then deleted, listed the other way round, is not missed by an audit", async () => {
  const { routes, at, mirrors, auditsClean } = await imitation();
  const entry = { loc: at("/a"), lastmod: local(5) };
  const lists = ["resourcelist", "changelist"].map((capability) => ({ loc: at(`/${capability}.xml`), capability }));
  routes.set("/caps.xml", urlset({ capability: "capabilitylist" }, lists));
  routes.set("/resourcelist.xml", urlset({ capability: "resourcelist", from: local(6) }, [entry]));
  const changes = [
    { loc: entry.loc, change: "deleted" },
    { ...entry, change: "updated" },
  ];
  routes.set("/changelist.xml", urlset({ capability: "changelist", from: local(0), until: local(9) }, changes));
  await mirrors({}, { url: at("/caps.xml") });
  await auditsClean();
});
