import { mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { sync } from "../../dist/index.js";
import { COMMAND, rsmirror, run, tempDir } from "../support/mirror.js";
import { Source } from "../support/source.js";
import { mirrored } from "../support/sync.js";

/** What a terminal or the mail from cron shows: both outputs in one. */
async function seen(...args) {
  const { code, stdout } = await run(["sh", "-c", 'exec "$@" 2>&1', "sh", ...COMMAND, ...args]);
  return { code, lines: (pattern) => stdout.split("\n").filter((line) => pattern.test(line)) };
}

const ONCE = ["--retries", "0"];

test.each([
  ["sync", "rsmirror:"],
  ["audit", "failed:"],
  ["nightly", "failed:"],
])("%s tells of a refused connection once, with its code", async (command, label) => {
  const { source, dir } = await mirrored({ "/a": "a" });
  await source.close();
  const { code, lines } = await seen(command, dir, ...ONCE, ...(command === "nightly" ? ["--reports", tempDir()] : []));
  const cause = `cannot connect (refused by ${new URL(source.url).host})`;
  const advice = "Check the URL and the network, and that the server is running";
  expect([code, lines(/connect/)]).toEqual([
    1,
    [`${label} [unreachable] ${source.url}/.well-known/resourcesync: ${cause}. ${advice}`],
  ]);
});

test("a first night that fails has its code in the summary, the page, and a log that goes elsewhere", async () => {
  const source = await Source.of();
  await source.close();
  const reports = tempDir();
  const args = ["nightly", source.url, tempDir(), "--reports", reports, ...ONCE];
  expect((await seen(...args)).lines(/connect/)).toEqual([expect.stringMatching(/^error: \[unreachable\] http/)]);
  expect(readFileSync(join(reports, "nightly.html"), "utf8")).toContain('<p class="error">[unreachable] http');
  expect((await rsmirror(args)).stderr).toMatch(/^rsmirror: \[unreachable\] http/);
});

test("when all sources fail, each has its own code", async () => {
  const { source, dir } = await mirrored({ "/a": "a" });
  const other = await Source.of({ "/b": "b" });
  await sync({ url: other.url, dir });
  await source.close();
  other.routes.set("/capabilitylist.xml", { status: 500 });
  for (const args of [["sync"], ["nightly", "--reports", tempDir()]]) {
    const { lines } = await seen(...args, dir, ...ONCE);
    expect(lines(/connect|HTTP 500/).map((line) => /\[(.*?)\]/.exec(line)?.[1])).toEqual(["unreachable", "http-500"]);
  }
});

test("a night shows a warning once, although its sync and its audit both meet it", async () => {
  const source = await Source.of({ "/a": "a" }, { capabilities: ["resourcelist"] });
  source.routes.set("/resourcelist.xml", `${source.resourceList()}Notice: done`);
  const { lines } = await seen("nightly", source.url, tempDir(), "--reports", tempDir());
  expect(lines(/^warning/)).toEqual([expect.stringMatching(/^warning: \[trailing-text\] http/)]);
});

test("a warning that lists options to choose from has each on a line", async () => {
  const dir = tempDir();
  const sources = [await Source.of({ "/a": "a" }), await Source.of({ "/b": "b" })];
  for (const { url } of sources) await sync({ url, dir, token: "secret" });
  const { stderr } = await rsmirror(["sync", dir], { env: { RSMIRROR_TOKEN: "secret" } });
  expect(stderr.split("\n").slice(0, 3)).toEqual([
    expect.stringMatching(/^warning: \[credentials-withheld\] .*:$/),
    ...sources.map(({ url }) => `  --credentials-for ${url}/`),
  ]);
});

test("status, export, ls and trash give the codes of what failed", async () => {
  const { source, dir, run: again } = await mirrored({ "/a": "a", "/b": "b" });
  source.put("/closed", "c");
  source.routes.set("/closed", { status: 403 });
  source.delete("/b");
  await again();
  rmSync(join(dir, source.folder, "a"));
  writeFileSync(join(dir, source.folder, "b"), "mine");
  const out = join(tempDir(), "out");
  mkdirSync(out);
  for (const [args, line] of [
    [["status", dir], `  [http-403] ${source.url}/closed: HTTP 403`],
    [["export", dir, out], `failed: [missing] ${source.url}/a: `],
    [["ls", dir, "--format", "sha256sum"], `warning: [missing] ${source.folder}/a is left out`],
    [["trash", dir, ".", "--restore"], `failed: [in-the-way] ${source.folder}/b: `],
  ])
    expect((await seen(...args)).lines(/\[/)).toEqual([expect.stringContaining(line)]);
});
