import { expect, test } from "vitest";
import { methods } from "../support/sync.js";
import { DAY, warning } from "./support.js";
import { weko } from "./weko.js";

/** Four records, made one day and mirrored three days on. */
async function mirrored(settings) {
  const site = await weko(settings);
  for (const id of [1, 2, 3, 4]) site.put(id, `record ${id}`);
  site.state.now = 3 * DAY;
  return { ...site, first: await site.mirrors(site.files(), { url: site.url }) };
}
const zips = (server) => server.takePaths().filter((path) => path.endsWith(".zip"));

test("records and their files are followed day by day, and no package is downloaded twice", async () => {
  const { server, state, put, files, filePath, mirrors, rests, rebuild, auditsClean } = await mirrored();
  const packages = zips(server);
  expect(packages).toEqual([...new Set(packages)]);
  await rests();
  put(5, "a new record");
  await mirrors(files());
  expect(zips(server)).toEqual(["/resync/1/5.1/change_dump_content.zip"]);
  await rests();
  put(1, "its file is listed as created and then as deleted");
  put(2, "its file is taken away", null);
  await mirrors(files());
  expect(server.takePaths()).not.toContain(filePath(1));
  await rests();
  state.now = 5 * DAY;
  put(6, "two days later");
  await mirrors(files());
  const paths = await rests();
  expect(paths).toContain("/resync/0/20240106/changelist.xml");
  expect(paths.filter((path) => /2024010[1-5].changelist/.test(path))).toEqual([]);
  await mirrors(files(), { baselineEvery: 0 });
  expect((await rests()).filter((path) => /2024010[1-4].changedump/.test(path))).toEqual([]);
  await auditsClean();
  expect(await rebuild()).toEqual([]);
  await auditsClean();
});

test("a busy site is followed without a baseline, and audited without a package", async () => {
  const { server, state, put, files, mirrors, auditsClean } = await mirrored();
  for (const day of [4, 5]) {
    for (const id of [0, 1]) put(day * 10 + id, "in the evening");
    state.now = day * DAY;
    for (const id of [2, 3]) put(day * 10 + id, "in the morning");
    expect(methods(await mirrors(files()))).toEqual(["incremental", "incremental"]);
    expect(zips(server)).toHaveLength(4);
  }
  await auditsClean();
  expect(zips(server)).toEqual([]);
});

test("the files are found by a filter that selects no record", async () => {
  const { url, put, filePath, mirrors } = await weko();
  put(1, "record", "file");
  await mirrors({ [filePath(1)]: "file" }, { url, include: ["**/*.pdf"] });
});

test("the files are found though the first records have none", async () => {
  const { url, put, files, mirrors, rests } = await weko();
  for (const id of [2, 4, 6]) put(id, `record ${id}`, null);
  put(8, "record 8");
  await mirrors(files(), { url });
  await rests();
});

test("the files are found though the first one is served only in its package", async () => {
  const { url, routes, state, put, files, filePath, mirrors } = await weko();
  for (const id of [2, 4]) put(id, `record ${id}`);
  state.now = 3 * DAY;
  routes.set(filePath(2), { status: 403 });
  await mirrors(files(), { url });
});

test("the files are found when the first comes after the first sync", async () => {
  const { url, put, files, mirrors, rests } = await weko();
  put(2, "no file", null);
  await mirrors(files(), { url });
  put(4, "a file");
  await mirrors(files());
  await rests();
});

test.each([{ dumps: false }, { exclude: ["**/none"] }])("the files are found with %j", async (options) => {
  const { url, put, files, mirrors, rests } = await weko();
  for (const id of [1, 2]) put(id, `record ${id}`);
  await mirrors(files(), { url, ...options });
  await rests(options);
});

test("an MD5 that is labelled sha-256 is not checked, and costs no download later", async () => {
  const { first, put, files, mirrors, rests, auditsClean } = await mirrored({ algorithm: "md5" });
  expect(warning(first, "invalid-hash").count).toBeGreaterThan(1);
  await rests({ baselineEvery: 0 });
  put(1, "of another length");
  put(2, "RECORD 2");
  await mirrors(files());
  await rests();
  await auditsClean();
});

test("a deletion is applied if it is listed, and otherwise by the next baseline", async () => {
  const { put, remove, files, filePath, mirrors, auditsClean } = await mirrored();
  put(5, "short-lived");
  await mirrors(files());
  const { "/resync/1/records/5": _, ...stay } = files();
  remove(2);
  remove(5);
  expect(stay).toHaveProperty([filePath(5)]);
  await mirrors(stay);
  await mirrors(files(), { baselineEvery: 0 });
  await auditsClean();
});

test.each([{ queryFails: true }, { most: 1 }])("changes lost to %j are found by the next baseline", async (fault) => {
  const { state, put, files, run, held, mirrors, auditsClean } = await mirrored();
  Object.assign(state, fault);
  for (const id of [1, 5, 7]) put(id, "changed");
  expect(await run()).toMatchObject({ ok: true, deleted: 0 });
  expect(await held()).not.toEqual(files());
  await mirrors(files(), { baselineEvery: 0 });
  await auditsClean();
});

test("a superseded version that only the Change List names is no corruption, and goes in time", async () => {
  const { state, put, files, run, mirrors, rests, auditsClean } = await mirrored();
  put(5, "the first version");
  await mirrors(files());
  put(5, "the second version");
  await mirrors({ ...files(), "/resync/1/records/5.1": "the first version" });
  await rests();
  await auditsClean();
  state.now = 6 * DAY;
  for (const id of [6, 7]) put(id, "days later");
  await run();
  await mirrors(files(), { baselineEvery: 0 });
  await auditsClean();
});

test("a record that turns into an empty body is warned of", async () => {
  const { put, files, mirrors } = await mirrored();
  put(3, "", "its file");
  expect(warning(await mirrors(files()), "emptied").message).toContain("/records/3");
});

test("a list that fails deletes nothing, and a package without a manifest is named", async () => {
  const { routes, state, put, files, run, held } = await mirrored();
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

test("with manifests turned off, the records are mirrored and few packages are tried", async () => {
  const { url, server, put, files, mirrors, rests } = await weko({ manifests: false });
  for (let id = 1; id <= 12; id++) put(id, `record ${id}`);
  const records = Object.entries(files()).filter(([path]) => path.includes("/records/"));
  expect(warning(await mirrors(Object.fromEntries(records), { url }), "package-unusable")).toBeDefined();
  expect(zips(server).length).toBeLessThanOrEqual(3);
  await rests();
});
