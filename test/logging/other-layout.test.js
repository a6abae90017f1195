import { mkdirSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { expect, test } from "vitest";
import { sync } from "../../dist/index.js";
import { COMMAND, readTree, rsmirror, run, tempDir } from "../support/mirror.js";
import { Source } from "../support/source.js";

const COPY = { "a.txt": "a", "pdf/1.pdf": "one", "pdf/2.pdf": "two", "pdf/old/3.pdf": "three" };

const under = (prefix) => Object.fromEntries(Object.entries(COPY).map(([path, body]) => [prefix + path, body]));

function directoryWith(files) {
  const dir = `${tempDir()}/Ann's copy`;
  for (const [path, body] of Object.entries(files)) {
    mkdirSync(dirname(`${dir}/${path}`), { recursive: true });
    writeFileSync(`${dir}/${path}`, body);
  }
  return dir;
}

test.each(["/", "/repo/data/"])("a copy of %s is noticed, and the advice works after the run", async (prefix) => {
  const source = await Source.of(under(prefix));
  const dir = directoryWith(COPY);
  const { code, stderr } = await rsmirror(["sync", source.url, dir]);
  expect([code, stderr]).toEqual([0, expect.stringContaining(`--map ${source.url}${prefix}=.\n`)]);
  source.takeRequests();
  const advice = /rsmirror forget .*/.exec(stderr)[0];
  const followed = await run(["sh", "-c", `rsmirror() { "${COMMAND.join('" "')}" "$@"; }; ${advice}`]);
  expect([followed.code, source.takeDownloads(), readTree(dir)]).toEqual([0, [], COPY]);
  expect(followed.stderr).not.toContain("warning");
});

test("it is said before the first download, in a dry run, and of a mapping that does not fit", async () => {
  const source = await Source.of(under("/data/"));
  const url = `${source.url}/`;
  for (const options of [{}, { dryRun: true }, { map: { [url]: "." } }]) {
    const told = [];
    const onProgress = ({ level, message }) => level === "warning" && told.push([message, source.takeDownloads()]);
    source.takeRequests();
    await sync({ url, dir: directoryWith(COPY), onProgress, ...options });
    expect(told).toEqual([[expect.stringContaining(`--map ${url}data/=.`), []]]);
    expect(told[0][0].includes("forget")).toBe(!options.dryRun);
  }
});

test("a namesake, files of other lengths and another source's files are no copy", async () => {
  const [source, other] = [await Source.of(under("/")), await Source.of(under("/"))];
  const taken = tempDir();
  await sync({ url: other.url, dir: taken, map: { [other.url]: "." } });
  const longer = Object.fromEntries(Object.keys(COPY).map((path) => [path, "something else"]));
  for (const dir of [directoryWith({ "a.txt": "a" }), directoryWith(longer), taken])
    expect((await sync({ url: source.url, dir })).warnings).toEqual([]);
});
