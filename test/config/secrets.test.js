import { rmSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { audit, inspect, serve, status, sync } from "../../dist/index.js";
import { eventually, treeOf } from "../serve/support.js";
import { readTree, rsmirror } from "../support/mirror.js";
import { Source } from "../support/source.js";
import { codes } from "../support/sync.js";
import { privateSource, sent, site, table } from "./support.js";

const BASIC = `Basic ${Buffer.from("ann: pä%41ss:").toString("base64")}`;

test("each source gets its own secret and no other, and none is stored or printed", async () => {
  const sources = await Promise.all([
    ...["Bearer one", "Bearer two", BASIC].map((secret) => privateSource(secret)),
    Source.of({ "/p": "p" }),
  ]);
  const [a, b, c, open] = sources;
  const { configure, dir, config } = site({ a: "one\n", c: " pä%41ss:\r\n \r\n" });
  configure(
    table(a, 'token-file = "a"'),
    table(b, 'token-env = "RSMIRROR_TOKEN"'),
    table(c, 'username = "ann"', 'password-file = "c"'),
    table(open),
  );
  const env = { RSMIRROR_CONFIG: config, RSMIRROR_TOKEN: "two" };
  for (const args of [
    ["sync", dir],
    ["audit", dir],
    ["sync", open.url, dir],
  ]) {
    const { code, stdout, stderr } = await rsmirror([...args, "--verbose"], { env });
    expect([code, stdout + stderr]).toEqual([0, expect.not.stringMatching(/warning|Bearer|Basic|%41ss/)]);
  }
  expect(sources.map(sent)).toEqual([["Bearer one"], ["Bearer two"], [BASIC], [undefined]]);
  expect(Object.values(readTree(join(dir, ".rsmirror"))).join()).not.toMatch(/Bearer|Basic|%41ss/);
});

test("a shared secret goes to the only source, or to the one that is named, and else to none", async () => {
  const [a, own, open] = await Promise.all([
    privateSource("Bearer top"),
    privateSource("Bearer own"),
    Source.of({ "/p": "p" }),
  ]);
  const files = { top: "top", own: "own" };
  const alone = site(files);
  alone.configure('token-file = "top"', table(a));
  expect([(await sync(alone.options)).ok, sent(a)]).toEqual([true, ["Bearer top"]]);
  const { configure, options } = site(files);
  const tables = [table(a, 'name = "theses"'), table(own, 'token-file = "own"'), table(open)];
  configure('token-file = "top"', ...tables);
  const doubtful = await sync(options);
  expect([codes(doubtful.warnings), doubtful.sources.map(({ ok }) => ok)]).toEqual([
    ["credentials-withheld"],
    [false, true, true],
  ]);
  expect(sent(a)).toEqual([undefined]);
  configure('token-file = "top"', 'credentials-for = "theses"', ...tables);
  expect(await sync(options)).toMatchObject({ ok: true, warnings: [] });
  configure('token-file = "top"', ...tables);
  expect(await audit(options)).toMatchObject({ ok: true, warnings: [] });
  await sync({ ...options, url: open.url });
  await sync({ ...options, url: own.url, token: "given" });
  expect([a, own, open].map(sent)).toEqual([["Bearer top"], ["Bearer own"], [undefined]]);
  await sync({ ...options, token: "given" });
  expect([a, own, open].map(sent)).toEqual([["Bearer given"], ["Bearer own"], [undefined]]);
});

test("a source that had its own secret does not inherit the shared one", async () => {
  const [own, open] = await Promise.all([privateSource("Bearer own"), Source.of({ "/p": "p" })]);
  const { configure, options, dir } = site({ own: "own" });
  configure(table(own, 'token-file = "own"'), table(open));
  await sync(options);
  own.takeRequests();
  configure(table(own), table(open));
  await sync({ ...options, token: "other" });
  await sync({ dir, token: "other" });
  expect([own, open].map(sent)).toEqual([[undefined], [undefined]]);
});

test("RSMIRROR_TOKEN_FILE needs no configuration file", async () => {
  const source = await privateSource("Bearer one");
  const { dir, folder } = site({ token: "one\n" });
  const tokenFile = join(folder, "token");
  expect((await rsmirror(["sync", source.url, dir], { env: { RSMIRROR_TOKEN_FILE: tokenFile } })).code).toBe(0);
  await inspect({ target: source.url, tokenFile });
  expect(sent(source)).toEqual(["Bearer one"]);
  const both = await rsmirror(["sync", dir], { env: { RSMIRROR_TOKEN_FILE: tokenFile, RSMIRROR_TOKEN: "two" } });
  expect([both.code, both.stderr]).toEqual([2, expect.stringContaining("Set only one")]);
});

test.each([
  ["with a byte order mark", Buffer.from("\ufeffone\r\n")],
  ["in UTF-16", Buffer.from("\ufeffone\r\n", "utf16le")],
  ["in UTF-16BE without a mark", Buffer.from("one\n", "utf16le").swap16()],
])("reads a token file %s", async (_, bytes) => {
  const source = await privateSource("Bearer one");
  const { dir, folder } = site({ token: bytes });
  expect((await sync({ url: source.url, dir, tokenFile: join(folder, "token") })).ok).toBe(true);
});

test.each([
  ['token-file = "empty"', "is empty"],
  ['token-file = "lines"', "several lines"],
  ['token-file = "absent"', "no such file"],
  ['token-file = "."', "a directory"],
  ['token-env = "NOT_SET_ANYWHERE"', "not set"],
])("%s is refused with its line, by the commands that need it", async (key, cause) => {
  const source = await Source.of({ "/a": "a" });
  const { configure, options, dir } = site({ empty: "\n", lines: "sesame\nsesame\n" });
  await sync({ url: source.url, dir });
  source.takeRequests();
  configure(table(source, key));
  const error = await sync(options).catch((thrown) => thrown);
  expect([error.code, error.message]).toEqual(["usage", expect.stringMatching(`line 3: .*${cause}`)]);
  expect([error.message.includes("sesame"), source.requests]).toEqual([false, []]);
  expect([(await status(options)).files, (await audit({ ...options, offline: true })).ok]).toEqual([1, true]);
});

test("serve makes the mirror, adds a source that comes up later, and picks up rotated secrets", async () => {
  const [a, b] = await Promise.all([privateSource("Bearer a1"), privateSource("Bearer late")]);
  const { configure, options, dir, write, folder } = site({ a: "a1", b: "b1" });
  configure(
    'listen = "0"',
    'every = "200ms"',
    'token-file = "b"',
    'credentials-for = "b"',
    'republish = "b"',
    table(a, 'token-file = "a"', 'exclude = "x"'),
    table(b, 'name = "b"'),
  );
  const onProgress = vi.fn();
  const logged = () => onProgress.mock.calls.map(([{ message }]) => message).join("\n");
  const server = await serve({ ...options, onProgress });
  onTestFinished(() => server.close());
  await eventually(logged).toContain(`Cannot add ${b.url}/`);
  write("b", "late");
  await eventually(() => treeOf(dir)).toEqual({ ...a.files(), ...b.files() });
  a.authorization = "Bearer a2";
  a.put("/new", "new");
  const wanted = { ...a.files(), ...b.files() };
  a.put("/x", "excluded");
  write("a", "a2");
  await eventually(() => treeOf(dir)).toEqual(wanted);
  rmSync(join(folder, "a"));
  await eventually(logged).toContain("[secret-unreadable]");
  a.put("/last", "last");
  await eventually(() => treeOf(dir)?.[`${a.folder}/last`]).toBe("last");
  expect(sent(b).sort()).toEqual(["Bearer b1", "Bearer late"]);
  expect(logged().match(/\S+(?= needs credentials)/g)).toEqual([`${a.url}/`]);
});

test("serve leaves alone a source that has left the file", async () => {
  const [a, b] = await Promise.all([Source.of({ "/a": "a" }), Source.of({ "/b": "b" })]);
  const { configure, options, dir } = site();
  configure(table(a), table(b));
  await sync(options);
  configure('report = "unused.html"', table(b, 'every = "100ms"'));
  a.takeRequests();
  const log = [];
  const server = await serve({ ...options, listen: "0", onProgress: ({ message }) => log.push(message) });
  onTestFinished(() => server.close());
  await eventually(() => log.join()).toContain("is in sync");
  b.put("/new", "new");
  await eventually(() => treeOf(dir)).toEqual({ ...a.files(), ...b.files() });
  expect([a.requests, log.filter((line) => line.includes("no longer in")).length]).toEqual([[], 1]);
});
