import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { DocumentReader } from "../../dist/protocols/resourcesync/reader.js";
import { ThreadedReader } from "../../dist/protocols/resourcesync/threaded-reader.js";
import { tempDir } from "../support/mirror.js";
import { md5, time, urlset } from "../support/xml.js";

const entries = Array.from({ length: 8000 }, (_, n) => ({
  loc: `/é/${n}`,
  lastmod: n % 1000 === 0 ? "never" : time(n + 0.25),
  hash: `md5:${md5(String(n))}`,
  links: [{ rel: "via", href: "http://origin.example/", pri: 1 }],
}));
const LIST = urlset({ capability: "resourcelist", at: time(0) }, entries);

async function outcomeOf(readerWith) {
  const outcome = { entries: [], problems: [] };
  const reader = readerWith({ url: "http://example.org/", onProblem: (problem) => outcome.problems.push(problem) });
  try {
    for await (const batch of reader.batches()) outcome.entries.push(...batch);
    return { ...outcome, head: reader.head };
  } catch ({ code, message, line }) {
    return { problems: outcome.problems, code, message, line };
  }
}

test.each([
  ["a whole list", LIST, undefined],
  ["a cut one", LIST.slice(0, -500), "malformed"],
])("another thread gives the same for %s", async (_, text, code) => {
  const path = join(tempDir(), "list");
  writeFileSync(path, text);
  const threaded = await outcomeOf((options) => new ThreadedReader({ path, codings: [] }, options));
  expect(threaded.code).toBe(code);
  expect(threaded).toEqual(await outcomeOf((options) => new DocumentReader([Buffer.from(text)], options)));
});
