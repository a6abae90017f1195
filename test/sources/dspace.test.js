import { expect, test } from "vitest";
import { methods } from "../support/sync.js";
import { md5, sitemapindex, time, urlset } from "../support/xml.js";
import { zip } from "../support/zip.js";
import { imitation, warning } from "./support.js";

/** Years ahead of any clock here, as a local time with a `Z` is hours ahead. */
const local = (clock) => time(clock + 2_000_000_000);
const prefixed = (xml) =>
  xml.replace(/<(\/?)(urlset|sitemapindex|sitemap|url|loc|lastmod)\b/g, "<$1sm:$2").replace("xmlns=", "xmlns:sm=");

async function dspace() {
  const site = await imitation();
  const { routes, at } = site;
  const items = new Map();
  let [clock, published, changed] = [0, 0, []];
  const document = (capability, more, entries) => prefixed(urlset({ capability, ...more }, entries));
  const entry = (path) => {
    const { body, lastmod } = items.get(path);
    return { loc: at(path), lastmod, hash: `md5:${md5(body)}`, length: body.length };
  };
  const packageOf = (capability, paths) =>
    zip([
      ...paths
        .filter((path) => !path.includes("unreadable"))
        .map((path) => ({ name: path, body: items.get(path).body })),
      {
        name: "/manifest.xml",
        body: document(
          capability,
          { from: local(clock) },
          paths.map((path) => ({ ...entry(path), path })),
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
  };
  const remove = (path) => {
    items.delete(path);
    routes.delete(path);
    changed.push(path);
  };
  const rebase = (paths = [...items.keys()]) => {
    const from = local(++clock);
    routes.set("/rs/1/resourcelist.xml", document("resourcelist", { from }, paths.map(entry)));
    routes.set("/rs/1/resourcedump.zip", packageOf("resourcedump-manifest", paths));
    routes.set("/rs/1/resourcedump.xml", document("resourcedump", { from }, [{ loc: at("/rs/1/resourcedump.zip") }]));
    offer();
  };
  const update = () => {
    const window = { from: local(published), until: local(++clock) };
    const present = changed.filter((path) => items.has(path));
    const gone = changed.filter((path) => !items.has(path));
    const entries = [
      ...gone.map((path) => ({ loc: at(path.replace("/resource/", "/")), change: "deleted" })),
      ...present.map((path) => ({ ...entry(path), change: "updated" })),
    ];
    const [changelist, changedump] = [`/rs/1/changelist_${clock}.xml`, `/rs/1/changedump_${clock}.zip`];
    routes.set(changelist, document("changelist", window, entries));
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
  const { put, update, files, mirrors, auditsClean } = await dspace();
  for (const round of [1, 2, 3]) {
    put("/resource/1/1", `edit ${round}`);
    for (let n = 0; n < round; n++) put(`/bitstream/2/${n}.pdf`, `upload ${round}`);
    update();
    const result = await mirrors(files());
    expect(result.packages).toHaveLength(round === 3 ? 1 : 0);
    if (round > 1) expect(methods(result)).toEqual(["incremental"]);
  }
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
  await mirrors(files());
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
