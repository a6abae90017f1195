import { expect, test } from "vitest";
import { digest, time, urlset } from "../support/xml.js";
import { zip } from "../support/zip.js";
import { DAY, imitation, warning } from "./support.js";

/** Lists hold metadata records and dumps their attached files, for each of two collections. */
async function weko() {
  const site = await imitation();
  const { routes, at } = site;
  const records = new Map();
  const changes = [];
  const state = { now: 100, manifests: true };
  const filePath = (id) => `/record/${id}/files/論文 ${id}.pdf`;
  const member = (id, body) => ({
    loc: at(filePath(id)),
    lastmod: time(state.now),
    hash: `sha-256:${digest("sha-256", body)}`,
    length: body.length,
    path: `recid_${id}/論文 ${id}.pdf`,
  });
  const packageOf = (id, capability, entries) =>
    zip([
      ...(state.manifests ? [{ name: "manifest.xml", body: urlset({ capability }, entries) }] : []),
      { name: `recid_${id}/論文 ${id}.pdf`, body: records.get(id).file },
      { name: "export.tsv", body: "unlisted" },
    ]);
  const days = (collection, kind) => () =>
    urlset(
      { capability: kind },
      Array.from({ length: Math.floor(state.now / DAY) + 1 }, (_, day) => ({
        loc: at(`/resync/${collection}/2024010${day + 1}/${kind}.xml`),
        capability: kind,
        from: time(day * DAY),
        until: time(Math.min((day + 1) * DAY, state.now)),
      })),
    );

  routes.set("/.well-known/resourcesync", () =>
    urlset({ capability: "description" }, [{ loc: at("/resync/capability.xml"), capability: "capability" }]),
  );
  const kinds = ["resourcelist", "resourcedump", "changelist", "changedump"];
  const offered = [0, 1].flatMap((n) =>
    kinds.map((kind) => ({ loc: at(`/resync/${n}/${kind}.xml`), capability: kind })),
  );
  routes.set("/resync/capability.xml", urlset({ capability: "capabilitylist" }, offered));
  for (const collection of [0, 1]) {
    const base = `/resync/${collection}`;
    const list = (capability, pathOf) => () =>
      urlset(
        { capability },
        [...records]
          .filter(([id]) => id % 2 === collection)
          .map(([id, { lastmod }]) => ({ loc: at(pathOf(id)), lastmod })),
      );
    routes.set(
      `${base}/resourcelist.xml`,
      list("resourcelist", (id) => `${base}/records/${id}`),
    );
    routes.set(
      `${base}/resourcedump.xml`,
      list("resourcedump", (id) => `${base}/${id}/file_content.zip`),
    );
    routes.set(`${base}/changelist.xml`, days(collection, "changelist"));
    routes.set(`${base}/changedump.xml`, days(collection, "changedump"));
    for (let day = 0; day < 9; day++) {
      const those = () => changes.filter(({ id, clock }) => id % 2 === collection && Math.floor(clock / DAY) === day);
      routes.set(`${base}/2024010${day + 1}/changelist.xml`, () =>
        urlset(
          { capability: "changelist" },
          those().map(({ path, change, clock }) => ({ loc: at(path), lastmod: time(clock), at: time(clock), change })),
        ),
      );
      routes.set(`${base}/2024010${day + 1}/changedump.xml`, () =>
        urlset(
          { capability: "changedump" },
          those()
            .filter(({ id, dumped }) => dumped && records.has(id))
            .map(({ dumped, clock }) => ({ loc: at(dumped), lastmod: time(clock), type: "application/zip" })),
        ),
      );
    }
  }

  const recordPath = (id) => `/resync/${id % 2}/records/${id}`;
  const put = (id, body, file = `file of ${body}`) => {
    const old = records.get(id);
    const clock = state.now + 10;
    const dumped = `/resync/${id % 2}/${id}.${clock}/change_dump_content.zip`;
    records.set(id, { body, file, lastmod: time(clock) });
    changes.push({ id, path: recordPath(id), change: old ? "updated" : "created", clock, dumped });
    routes.set(recordPath(id), { body }).set(encodeURI(filePath(id)), file);
    routes.set(`/resync/${id % 2}/${id}/file_content.zip`, () =>
      packageOf(id, "resourcedump-manifest", [member(id, file)]),
    );
    routes.set(dumped, () =>
      packageOf(id, "changedump-manifest", [
        { ...member(id, records.get(id).file), change: "created" },
        ...(old ? [{ ...member(id, old.file), change: "deleted" }] : []),
      ]),
    );
    state.now += 20;
  };
  const remove = (id) => {
    records.delete(id);
    routes.delete(recordPath(id));
    routes.delete(encodeURI(filePath(id)));
  };
  const files = () =>
    Object.fromEntries(
      [...records].flatMap(([id, { body, file }]) => [
        [recordPath(id), body],
        [encodeURI(filePath(id)), file],
      ]),
    );
  for (const id of [1, 2, 3, 4]) put(id, `record ${id}`);
  await site.mirrors(files(), { url: site.server.url });
  return { ...site, state, changes, put, remove, files };
}

test("records and their files are followed day by day, through Change Lists and Change Dumps", async () => {
  const { server, state, put, files, mirrors, rebuild, auditsClean } = await weko();
  put(5, "a new record");
  await mirrors(files());
  put(1, "its file is listed as created and then as deleted");
  await mirrors(files());
  state.now = 2 * DAY;
  put(6, "two days later");
  await mirrors(files());
  await mirrors(files());
  const paths = server.takePaths();
  expect(paths).toContain("/resync/0/20240103/changelist.xml");
  expect(paths.filter((path) => /20240101.changelist|zip$|records/.test(path))).toEqual([]);
  // Only the file itself can say whether its creation or its deletion came last.
  expect(await rebuild()).toEqual([encodeURI("/record/1/files/論文 1.pdf")]);
  await auditsClean();
});

test("a deletion that no change tells of is made up for by the next baseline", async () => {
  const { remove, files, mirrors, auditsClean } = await weko();
  const before = files();
  remove(2);
  await mirrors(before);
  await mirrors(files(), { baselineEvery: 0 });
  await auditsClean();
});

test("a superseded version that only the Change List names is no corruption", async () => {
  const { routes, state, changes, files, mirrors, auditsClean } = await weko();
  changes.push({ id: 1, path: "/resync/1/records/1.1", change: "created", clock: state.now++ });
  routes.set("/resync/1/records/1.1", "the first version");
  await mirrors({ ...files(), "/resync/1/records/1.1": "the first version" });
  await auditsClean();
});

test("a record that turns into an empty body is warned of", async () => {
  const { put, files, mirrors } = await weko();
  put(3, "", "its file");
  expect(warning(await mirrors(files()), "emptied").message).toContain("/records/3");
});

test("a list that fails deletes nothing, and a package without a manifest is named", async () => {
  const { routes, state, put, files, run, held } = await weko();
  const before = files();
  routes.set("/resync/0/resourcelist.xml", { status: 500 });
  expect(await run({ baseline: true })).toMatchObject({ ok: false, deleted: 0 });
  expect(await held()).toEqual(before);
  state.manifests = false;
  put(7, "its package has no manifest");
  const { failures } = await run();
  expect(failures.filter(({ code }) => code === "manifest-missing").map(({ url }) => url)).toContainEqual(
    expect.stringMatching(/\/7[./].*zip$/),
  );
  expect(await held()).toMatchObject(before);
});
