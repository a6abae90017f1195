import { describe, expect, test } from "vitest";
import { selectorOf, shareOf } from "../../dist/core/selection.js";
import { status } from "../../dist/index.js";
import { Source } from "../support/source.js";
import { codes, methods, mirrored, mirrorOf, numbered } from "../support/sync.js";

const FILES = { "/pdf/1.pdf": "1", "/pdf/old/2.pdf": "2", "/abs/1.html": "3" };

test.each([
  ["*.pdf", "/a/b/c.pdf", true],
  ["*.pdf", "/c.pdf?version=2", true],
  ["*.pdf", "/c.pdfx", false],
  ["*.{pdf,ps}", "/.hidden/c.ps", true],
  ["pdf/*", "/pdf/1", true],
  ["pdf/*", "/pdf/old/1", false],
  ["/pdf/**", "/pdf/old/1", true],
  ["/pdf/**", "/abs/pdf/1", false],
  ["pdf/", "/pdf/old/1", true],
  ["pdf/", "/abs/pdf/1", true],
  ["/pdf/", "/abs/pdf/1", false],
  ["pdf/", "/pdfs/1", false],
  ["pdf", "/pdf/old/1", true],
  ["pdf", "/pdfs/1", false],
  ["pdf/", "/abs/pdf", false],
  ["pdf/old", "/pdf/old/1", true],
  ["ex*/", "/a", false],
  ["*/a", "/a", false],
  ["example.org/", "/a/b", true],
  ["https://example.org/", "/", true],
  ["https://*.org/**", "/a/b", true],
  ["**/old/*.pdf", "/old/1.pdf", true],
  ["a/b", "/a%2Fb", false],
  ["*.org", "/a", false],
  ["ex*", "/a", false],
  ["*", "/a/", true],
  ["*", "/", true],
  ["example.org/pdf/**", "/pdf/1", true],
  ["https://example.org/pdf/", "/pdf/old/1", true],
  ["https://example.org/pdf/*", "/pdf/1", true],
  ["https://example.com/**", "/pdf/1", false],
  ["é *.txt", "/%C3%A9%20a.txt", true],
  ["*format=xml*", "/oai?format=xml&id=1", true],
  ["*format=xml*", "/oai?format=xml&id=10.1/2", true],
  ["*(1).pdf", "/scan(1).pdf", true],
  ["*(1).pdf", "/scan1.pdf", false],
])("the glob %s on %s gives %s", async (glob, path, matches) => {
  const url = `https://example.org${path}`;
  expect((await selectorOf({ include: [glob], exclude: [] }))(url)).toBe(matches);
  expect((await selectorOf({ include: [], exclude: [glob] }))(url)).toBe(!matches);
});

describe("filters", () => {
  test("are remembered, and hold for changes as well", async () => {
    const { source, run, held } = await mirrored(FILES, {}, { include: ["*.pdf"], exclude: ["old/"] });
    source.put("/pdf/3.pdf", "3");
    source.put("/abs/3.html", "3");
    expect(await run()).toMatchObject({ ok: true, created: 1, sets: [{ method: "incremental" }] });
    expect(Object.keys(held()).sort()).toEqual(["/pdf/1.pdf", "/pdf/3.pdf"]);
    expect(methods(await run({ include: ["*.pdf"], exclude: ["old/"] }))).toEqual(["incremental"]);
  });

  test.each([[["resourcelist", "changelist"]], [["resourcelist"]], [["changelist"]]])(
    "that are widened fetch what they now let in: %j",
    async (capabilities) => {
      const { source, run, held } = await mirrored(FILES, { capabilities }, { include: ["*.pdf"] });
      expect(await run({ include: [], dryRun: true })).toMatchObject({ created: 1 });
      expect(await run({ include: [] })).toMatchObject({ ok: true, created: 1 });
      expect(source.takeDownloads()).toEqual(["/abs/1.html"]);
      expect(held()).toEqual(FILES);
    },
  );

  test("that are narrowed keep the files, and stop following them", async () => {
    const { source, run, held } = await mirrored(FILES);
    expect(await run({ exclude: ["*.pdf"], dryRun: true })).toMatchObject({ deleted: 0, planned: [] });
    const result = await run({ exclude: ["*.pdf"] });
    expect(result).toMatchObject({ ok: true, deleted: 0 });
    expect(codes(result.warnings)).toEqual(["no-longer-selected"]);
    source.put("/pdf/1.pdf", "changed");
    source.delete("/pdf/old/2.pdf");
    await run();
    await run({ baseline: true });
    expect(held()).toEqual(FILES);
  });

  test("that are narrowed and widened again catch up with updates and deletions", async () => {
    const { source, run, held } = await mirrored(FILES);
    await run({ exclude: ["*.pdf"] });
    source.put("/pdf/1.pdf", "changed");
    source.delete("/pdf/old/2.pdf");
    expect((await run({ exclude: [] })).ok).toBe(true);
    expect(held()).toEqual({ "/pdf/1.pdf": "changed", "/abs/1.html": "3" });
  });

  test("take a resource that always fails off the retry list", async () => {
    const source = await Source.of(FILES);
    source.routes.set("/abs/1.html", { status: 403 });
    const { dir, run } = await mirrorOf(source);
    expect((await run({ exclude: ["*.html"] })).ok).toBe(true);
    expect(await status({ dir })).toMatchObject({ pending: 0, sources: [{ exclude: ["*.html"] }] });
  });

  test("that match nothing give a warning", async () => {
    const { first } = await mirrored(FILES, {}, { include: ["*.PDF"] });
    expect(codes(first.warnings)).toEqual(["nothing-selected"]);
  });
});

describe("shards", () => {
  test("divide the resources and their changes, each to exactly one", async () => {
    const source = await Source.of(numbered(60));
    const shards = [];
    for (const index of [1, 2, 3]) shards.push(await mirrorOf(source, { shard: { index, count: 3 } }));
    for (const [path, body] of Object.entries(numbered(9, "/new"))) source.put(path, body);
    for (const { run } of shards) expect((await run()).ok).toBe(true);
    const parts = shards.map(({ held }) => Object.keys(held()));
    expect(parts.flat().sort()).toEqual([...source.resources.keys()].sort());
    for (const part of parts) expect(part.length).toBeGreaterThan(0);
    await expect(shards[0].run({ shard: { index: 2, count: 3 } })).rejects.toMatchObject({ code: "usage" });
  });

  test("never change between releases", () => {
    expect(shareOf("https://example.org/pdf/1.pdf", 1000)).toBe(857);
  });
});
