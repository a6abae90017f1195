import { existsSync, readFileSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { log } from "../../dist/index.js";
import { FeedDocument } from "../../dist/protocols/atom/reader.js";
import { CORPUS, hasCorpus } from "../support/corpus.js";
import { collect } from "../support/mirror.js";
import { codes } from "../support/sync.js";
import { site } from "./support.js";

/** Serves a folder. Links to other hosts are turned into paths under /outside/, which is excluded. */
async function served(folder) {
  const mirror = await site();
  let current;
  mirror.server.lookUp = (path) => {
    const file = `${CORPUS}atom/${folder}${path === "/feed" ? `/${current}` : path}`;
    if (!existsSync(file)) return { status: 404 };
    if (!file.endsWith(".atom")) return readFileSync(file);
    const text = readFileSync(file, "latin1").replace(/\b(href|src|xml:base)=(["'])https?:\/\//g, "$1=$2/outside/");
    return Buffer.from(text, "latin1");
  };
  const show = (name, more) => {
    current = name;
    return mirror.run({ exclude: ["/outside/"], ...more });
  };
  const names = () => Object.keys(mirror.held()).map((path) => path.replace(/.*\//, ""));
  return { ...mirror, show, names: () => names().sort() };
}

async function eventsOf(path) {
  return (await collect(new FeedDocument({}).batches([readFileSync(`${CORPUS}atom/${path}`)]))).flat();
}

describe.skipIf(!hasCorpus)("the Atom corpus", () => {
  test("archive-chain", async () => {
    const { show, names, server } = await served("archive-chain");
    expect(await show("", { url: `${server.url}/feed/index.atom` })).toMatchObject({ ok: true, created: 3 });
    expect(names().map((name) => /(\d)\.rdf$/.exec(name)?.[1])).toEqual(["1", "2", "3"]);
  });

  test("changes: order", async () => {
    const { show, dir } = await served("changes");
    await show("index1.atom");
    expect((await collect(log({ dir }))).map(({ path }) => /(\d)\.txt/.exec(path)[1])).toEqual(["1", "3", "2"]);
  });

  test.each([
    ["updated_deleted", ["1.txt"]],
    ["deleted_updated", ["1.txt"]],
    ["entries_with_updated_dups", ["entry:1.txt", "entry:2.txt", "entry:3.txt"]],
  ])("changes: %s", async (name, alive) => {
    const { show, names } = await served("changes");
    expect(await show(`${name}.atom`)).toMatchObject({ ok: true });
    expect(names()).toEqual(alive);
  });

  test("complete", async () => {
    const { show, names } = await served("complete");
    await show("complete1.atom");
    const result = await show("complete2.atom");
    expect(names()).toEqual(["entry:1.txt", "entry:2.txt"]);
    expect([result.deleted, codes(result.warnings)]).toEqual([1, ["updated-not-after-published"]]);
  });

  test("deletion-markers", async () => {
    const events = await eventsOf("deletion-markers/feed_with_deleted.atom");
    expect(new Set(events.filter(({ deleted }) => deleted).map(({ id }) => id)).size).toBe(5);
    expect(await (await served("deletion-markers")).show("feed_with_deleted.atom")).toMatchObject({ created: 0 });
  });

  test("feed-of-feeds", async () => {
    const { show, names, server } = await served("feed-of-feeds");
    await show("index-1.atom");
    expect(names()).toHaveLength(3);
    server.takeRequests();
    await show("index-2.atom");
    expect(names()).toHaveLength(4);
    expect(server.takePaths()).toEqual(["/feed", "/1686-2.atom"]);
  });

  test("timeline", async () => {
    const { show, names } = await served("timeline");
    const alive = [];
    for (const name of ["1-init", "2-updated_t1", "3-added_t3", "4-deleted_t3", "5-deleted_t2", "6-deleted_t1"]) {
      expect(await show(`${name}.atom`)).toMatchObject({ ok: true });
      alive.push(names().join("").replace(/\D/g, ""));
    }
    expect(alive).toEqual(["12", "12", "123", "12", "1", ""]);
  });

  test("statutes", async () => {
    expect(await (await served("statutes")).show("index.atom")).toMatchObject({ ok: true, created: 20 });
  });

  test("documents that are only parsed", async () => {
    const files = (await eventsOf("parse-only/enclosures.atom")).flatMap((event) => event.files);
    expect(files.filter(({ role }) => role === "enclosure").map(({ name }) => new URL(name).pathname)).toEqual([
      "/publ/vervafs/2007:2/ar_1.pdf",
      "/publ/vervafs/2007:1/ar_1.pdf",
    ]);
    const courts = await eventsOf("parse-only/courts.atom");
    expect(new Set(courts.map(({ deleted }) => deleted))).toEqual(new Set([true, undefined]));
    expect(courts.filter(({ fault, files }) => fault || files.some(({ inline }) => inline !== undefined))).toEqual([]);
    expect(JSON.stringify(await eventsOf("changes/windows-1252.atom"))).toMatch(/[åäöÅÄÖ]/);
  });
});
