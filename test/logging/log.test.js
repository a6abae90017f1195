import { mkdirSync, writeFileSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { withoutSecrets } from "../../dist/core/secrets.js";
import { audit, inspect, sync } from "../../dist/index.js";
import { rot } from "../audit/support.js";
import { eventually, mirrorOf, served } from "../serve/support.js";
import { rsmirror, tempDir } from "../support/mirror.js";
import { Server } from "../support/server.js";
import { Source } from "../support/source.js";
import { urlset } from "../support/xml.js";

const linesOf = ({ stderr }) => stderr.trimEnd().split("\n");

/** The messages of an operation's details, without the source's origin. */
async function details(source, operation, options) {
  const events = [];
  await operation({ ...options, verbose: true, onProgress: (event) => events.push(event) });
  return events
    .filter(({ type }) => type === "detail")
    .map(({ kind, message }) => `${kind} ${message.replaceAll(source.url, "").replace(/ \(\d+ ms\)| in 0\.\d s/, "")}`);
}

describe("verbose", () => {
  test("tells of each request, redirect and retry", async () => {
    const source = await Source.of({ "/moved": "a", "/flaky": "b" });
    source.routes.set("/moved", { status: 302, headers: { location: "/store?anyname=SIGNED" } });
    source.routes.set("/store?anyname=SIGNED", "a");
    source.failNext("/flaky", { status: 500 });
    const told = await details(source, sync, { url: source.url, dir: tempDir() });
    expect(told.filter((line) => line.startsWith("request"))).toHaveLength(source.requests.length);
    expect(told.filter((line) => /moved|store\?/.test(line))).toEqual([
      "decision /moved: to be fetched, as the mirror does not hold it",
      "request GET /moved: 302, 0 B",
      "redirect /moved redirects to /store?…",
      "request GET /store?…: 200, 1 B",
      "decision /moved: stored, 1 B",
    ]);
    expect(told).toContain("retry /flaky: retry 1 of 3, after: HTTP 500 Internal Server Error");
    expect(await details(source, inspect, { target: source.url })).toContainEqual(
      expect.stringMatching(/^request GET \/resourcelist.xml: 200/),
    );
  });

  test("says why a resource is fetched, kept, adopted or deleted", async () => {
    const source = await Source.of({ "/there": "a", "/same": "b", "/grows": "c", "/goes": "d", "/skip": "e" });
    const dir = tempDir();
    mkdirSync(`${dir}/${source.folder}`);
    writeFileSync(`${dir}/${source.folder}/there`, "a");
    expect(await details(source, sync, { url: source.url, dir, exclude: ["skip"] })).toEqual(
      expect.arrayContaining([
        `decision /there: adopted, as ${source.folder}/there is there with the right hash`,
        "decision /skip: passed over, as it is not selected",
      ]),
    );
    source.put("/grows", "cc");
    source.delete("/goes");
    expect(await details(source, sync, { dir, dryRun: true })).toEqual(
      expect.arrayContaining([
        "decision /grows: would be fetched, as it is listed with 2 bytes, and ours has 1",
        "decision /goes: would be deleted, as the Source announced its deletion",
      ]),
    );
    expect(await details(source, sync, { dir, delete: false })).toContain(
      "decision /goes: kept by --no-delete, although the Source announced its deletion",
    );
    source.resources.delete("/there");
    expect(await details(source, sync, { dir, baseline: true })).toEqual(
      expect.arrayContaining([
        "decision /there: deleted, as the full listing no longer has it",
        "decision /same: kept, as it is listed in the version that we hold",
      ]),
    );
    rot(`${dir}/${source.folder}/same`);
    expect(await details(source, audit, { dir, repair: true })).toContain(
      "decision /same: to be fetched, as our copy is missing or damaged",
    );
  });

  test("is off in the library unless it is asked for", async () => {
    const source = await Source.of({ "/a": "a" });
    const types = new Set();
    await sync({ url: source.url, dir: tempDir(), onProgress: ({ type }) => types.add(type) });
    expect([...types].sort()).toEqual(["notice", "progress"]);
  });

  test("in serve covers pulls and the requests that it answers, without a callback's address", async () => {
    const source = await Source.of({ "/a": "a" });
    const dir = await mirrorOf(source);
    source.put("/b", "b");
    const server = await served(dir, { verbose: true });
    await server.get("websub/SECRET?hub.challenge=SECRET");
    await eventually(() => server.log).toEqual(
      expect.arrayContaining([
        "Answered GET /websub/: 404",
        `${source.url}/b: stored, 1 B`,
        expect.stringContaining(`GET ${source.url}/b: 200`),
      ]),
    );
    expect(server.log.join()).not.toContain("SECRET");
  });
});

test("no secret appears in a log, a result or an error", async () => {
  const source = await Source.of({ "/denied": "a", "/ftp": "b", "/broken": "c", "/loop": "d" });
  const redirect = (path, location) => source.routes.set(path, { status: 307, headers: { location } });
  redirect("/denied", "/signed?x=SECRET1");
  source.routes.set("/signed?x=SECRET1", { status: 403 });
  redirect("/ftp", "ftp://user:SECRET2@localhost/file?x=SECRET3");
  redirect("/broken", "http://user:SECRET4@[/file?x=SECRET5");
  redirect("/loop", "/loop?x=SECRET6");
  redirect("/loop?x=SECRET6", "/loop?x=SECRET6");
  const url = source.url.replace("//", "//user:SECRET7@");
  const args = ["sync", url, tempDir(), "--verbose", "--header", "X-Key: SECRET8", "--json", "--log-format", "json"];
  const result = await rsmirror(args, { env: { RSMIRROR_TOKEN: "SECRET9" } });
  expect([result.code, result.json.failed]).toEqual([3, 4]);
  expect(result.stderr).toContain("/signed?…: 403");
  expect(result.stdout + result.stderr).not.toContain("SECRET");

  const fatal = await rsmirror([
    "sync",
    `${source.url}/x/list.xml?api_key=SECRET&set=a`,
    tempDir(),
    "--json",
    "-v",
    "--set",
    "none",
  ]);
  expect(fatal.code).not.toBe(0);
  expect(fatal.stdout + fatal.stderr).not.toContain("SECRET");
});

test.each([
  ["api_key=SECRET", ["secret-in-url"]],
  ["set=a", []],
])("a source's URL with ?%s gets the warnings %j, when it is added and no more", async (query, expected) => {
  const source = await Source.of({ "/a": "a" });
  const options = { url: `${source.url}/?${query}`, dir: tempDir() };
  const { created, warnings } = await sync(options);
  expect([created, warnings.map(({ code }) => code)]).toEqual([1, expected]);
  expect(JSON.stringify(warnings)).not.toContain("SECRET");
  expect((await sync(options)).warnings).toEqual([]);
});

test.each([
  ["a list with flaws", (url) => urlset({ capability: "resourcelist" }, [{ loc: `${url}/a`, lastmod: "soon" }])],
  ["a list that breaks off", () => '<urlset xmlns="http://www.sitemaps.org/schemas/sitemap/0.9"><url><loc'],
  ["a feed with flaws", () => '<feed xmlns="http://www.w3.org/2005/Atom"><entry><title>a</title></entry></feed>'],
  ["a page that leads nowhere", () => "<!doctype html><html><body>Hello"],
])("the signature on the way to %s is never shown", async (_, document) => {
  const server = await Server.start();
  server.lookUp = (path) => {
    if (!path.endsWith("SECRET")) return { status: 302, headers: { location: `/store${path}?x=SECRET` } };
    return path.startsWith("/store/doc?") ? document(server.url) : { status: 404 };
  };
  const [url, told] = [`${server.url}/doc`, []];
  const options = { url, target: url, dir: tempDir(), verbose: true, onProgress: (event) => told.push(event) };
  for (const operation of [inspect, sync, audit]) told.push(await operation(options).catch(({ message }) => message));
  expect(JSON.stringify(told)).toContain("/store/doc?…");
  expect(JSON.stringify(told)).not.toContain("SECRET");
});

test.each([
  ["see https://u:p@h/a?b=1.", "see https://h/a?b=1."],
  ["https://h/?access_token=a.b&set=x: failed", "https://h/?access_token=…&set=x: failed"],
  ["https://h/?X-Amz-Signature=ab12: failed", "https://h/?X-Amz-Signature=…: failed"],
  ["https://h/oai?resumptionToken=12&monkey=1", "https://h/oai?resumptionToken=12&monkey=1"],
  ["https://h/a@b", "https://h/a@b"],
])("%s is logged as %s", (text, shown) => expect(withoutSecrets(text)).toBe(shown));

describe("--quiet", () => {
  test("says nothing on a good night, even of a warning, and what is wrong on a bad one", async () => {
    const source = await Source.of({ "/a": "a", "/b": "b" });
    const night = (...more) => {
      const dir = tempDir();
      mkdirSync(`${dir}/${source.folder}`);
      writeFileSync(`${dir}/${source.folder}/a`, "in the way");
      return rsmirror(["sync", source.url, dir, ...more], { env: { RSMIRROR_QUIET: "1" } });
    };
    expect(await night()).toMatchObject({ code: 0, stdout: "", stderr: "" });
    expect(await night("--json")).toMatchObject({ stderr: "", json: { warnings: [{ code: "foreign-file" }] } });
    expect((await night("--verbose")).stderr).toContain("/b: stored");
    source.routes.set("/b", { status: 403 });
    const bad = await night();
    expect([bad.code, linesOf(bad)]).toEqual([3, [expect.stringMatching(/^warning: .* was not ours/)]]);
    expect(bad.stdout).toMatch(/^failed: .*403.*\nNot in sync/);
  });

  test("leaves answers and fatal errors, and wins when typed over a verbose environment", async () => {
    const dir = await mirrorOf(await Source.of({ "/a": "a" }));
    expect((await rsmirror(["ls", dir, "-q"])).stdout).toContain("/a");
    expect(await rsmirror(["audit", dir, "-q"], { env: { RSMIRROR_VERBOSE: "1" } })).toMatchObject({
      code: 0,
      stdout: "",
      stderr: "",
    });
    expect((await rsmirror(["audit", tempDir(), "-q"])).stderr).toMatch(/^rsmirror: /);
  });
});

test("in the JSON format every line on standard error has a time, a level and a message", async () => {
  const source = await Source.of({ "/a": "a" });
  const env = { RSMIRROR_LOG_FORMAT: "json" };
  const levelsOf = async (args, options) => {
    const entries = linesOf(await rsmirror(args, options)).map((line) => JSON.parse(line));
    for (const { time, message } of entries) expect([Date.parse(time) > 0, typeof message]).toEqual([true, "string"]);
    return [...new Set(entries.map(({ level }) => level))].sort();
  };
  expect(await levelsOf(["sync", source.url, tempDir(), "-v"], { env })).toEqual(["debug", "info"]);
  expect(await levelsOf(["status", tempDir(), "--log-format", "json"])).toEqual(["error"]);
  expect(await levelsOf(["usage", "status", "--log-format=json", "--nonsense"])).toEqual(["error"]);
  expect(await levelsOf([], { env })).toEqual(["error", "info"]);
  expect((await rsmirror(["status", ".", "--log-format", "xml"])).code).toBe(2);
});
