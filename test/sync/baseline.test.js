import { statSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { log, ls, status, sync } from "../../dist/index.js";
import { collect, readTrash, readTree, rsmirror, tempDir } from "../support/mirror.js";
import { Source } from "../support/source.js";
import { mirrored } from "../support/sync.js";
import { md5, time, urlset } from "../support/xml.js";

test("mirrors a Source, follows its changes, and then has nothing to do", async () => {
  const source = await Source.of({ "/pdf/1.pdf": "one", "/pdf/2.pdf": "two", "/abs/1": "abstract" });
  const dir = tempDir();
  expect(await sync({ url: source.url, dir })).toMatchObject({ ok: true, created: 3, bytes: 14, warnings: [] });
  expect(readTree(dir)).toEqual(source.files());
  expect(statSync(join(dir, source.folder, "pdf/1.pdf")).mtime).toEqual(new Date(time(10)));

  source.put("/pdf/3.pdf", "three");
  source.delete("/abs/1");
  source.put("/pdf/1.pdf", "one, revised");
  source.takeRequests();
  expect(await sync({ dir })).toMatchObject({ ok: true, created: 1, updated: 1, deleted: 1 });
  expect(source.takePaths()).not.toContain("/resourcelist.xml");
  expect(readTree(dir)).toEqual(source.files());
  expect(readTrash(dir)).toEqual({
    [`deleted/${source.folder}/abs/1`]: "abstract",
    [`replaced/${source.folder}/pdf/1.pdf`]: "one",
  });
  const journal = await collect(log({ dir, since: 3 }));
  expect(journal.map(({ seq, change }) => [seq, change])).toEqual([
    [4, "created"],
    [5, "deleted"],
    [6, "updated"],
  ]);

  expect(await sync({ dir })).toMatchObject({ ok: true, created: 0, updated: 0, deleted: 0 });
  expect(source.takeRequests().map(({ status }) => status)).toEqual([200, 200, 304]);
  expect(await status({ dir })).toMatchObject({ files: 3, bytes: 20, seq: 6, pending: 0 });
  expect((await collect(ls({ dir })))[1]).toMatchObject({
    path: `${source.folder}/pdf/2.pdf`,
    hashes: { md5: md5("two") },
  });
});

test("a repeated baseline downloads nothing", async () => {
  const source = await Source.of({ "/a": "a", "/b": "b", "/c": "c" }, { capabilities: ["resourcelist"], partSize: 2 });
  const dir = tempDir();
  expect((await rsmirror(["sync", source.url, dir, "--json"])).json).toMatchObject({ ok: true, created: 3 });
  source.takeRequests();
  expect(await sync({ dir })).toMatchObject({ ok: true, created: 0, unchanged: 3 });
  const parts = source.takeRequests().filter(({ path }) => path.startsWith("/resourcelist-"));
  expect(parts.map(({ status }) => status)).toEqual([304, 304]);

  source.delete("/b");
  source.put("/d", "d");
  expect(await sync({ dir })).toMatchObject({ ok: true, created: 1, deleted: 1, unchanged: 2 });
  expect(source.takeDownloads()).toEqual(["/d"]);
  expect(readTree(dir)).toEqual(source.files());
});

test.each([
  ["nothing", undefined],
  ["another resource", "/other"],
  ["that resource", "/a"],
])("a new version is fetched if the held one is listed after it, with %s to be retried", async (_, failing) => {
  const { source, run, held } = await mirrored({ "/a": "old", "/other": "other" }, { capabilities: ["resourcelist"] });
  if (failing) {
    source.put(failing, "unavailable");
    source.failNext(failing, { status: 500 });
    expect(await run()).toMatchObject({ failed: 1 });
  }
  source.put("/a", "new");
  const entries = [
    source.entry("/a", { body: "new" }),
    source.entry("/a", { body: "old" }),
    source.entry("/other", source.resources.get("/other")),
  ];
  source.failNext("/resourcelist.xml", urlset(source.head("resourcelist", { at: time(source.clock) }), entries));
  expect(await run()).toMatchObject({ ok: true });
  expect(held()["/a"]).toBe("new");
});
