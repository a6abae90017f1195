import { existsSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { readConfig } from "../../dist/config/file.js";
import { status, sync } from "../../dist/index.js";
import { rsmirror } from "../support/mirror.js";
import { Source } from "../support/source.js";
import { site, table } from "./support.js";

const SOURCE = '[[source]]\nurl = "https://example.org/"';

function read(content) {
  const { write, config } = site();
  write("rsmirror.toml", content);
  return readConfig(config);
}

test.each([
  ["rate = 1\nconcurency = 2", 2, "Did you mean concurrency?"],
  ["max_delete = 2", 1, "Did you mean max-delete?"],
  ["delete = false", 1, "Did you mean no-delete?"],
  ['[[sources]]\nurl = "https://example.org/"', 1, "Did you mean source?"],
  [`${SOURCE}\nnmae = "x"`, 3, "Did you mean name?"],
  ["__proto__.x = 1", 1, "Unknown key"],
  ['[source]\nurl = "https://example.org/"', 1, "double brackets"],
  ['url = "https://example.org/"', 1, "Put [[source]]"],
  ['\n[[source]]\nname = "x"', 2, "no url"],
  [`${SOURCE}\n${SOURCE}`, 4, "An earlier source"],
  [`${SOURCE}\nkeep-trash = "1d"`, 3, "Move it above"],
  [`${SOURCE}\nname = "https://example.org/"`, 3, "not a URL"],
  ['timeout = "soon"', 1, "Give a duration"],
  ["\nconcurrency = 0", 2, "at least 1"],
  [Buffer.from('# été\nexclude = "thèses"', "latin1"), 2, "Save it as UTF-8"],
  ["rate\u00a0= 1", 1, "no-break space"],
  ["rate = [1, 2]", 1, "not a list"],
  ['repair = "yes"', 1, "true or false"],
  ['log-format = "xml"', 1, "text or json"],
  ['listen = "nowhere:x"', 1, "listen is invalid"],
  ['report = "night.pdf"', 1, "format"],
  ["rate = 1\nrate = 2", 2, "Give a key once"],
  ["\ntimeout = 30s", 2, "straight quotes"],
  ['token = "sesame"', 1, "token-file or token-env"],
  ['token-env = "sesame.sesame"', 1, "name of a variable"],
  ['header = "sesame"', 1, "a colon"],
  ["sesame-sesame", 1, "not TOML"],
  ['[[source]]\nurl = "https://ann:sesame@example.org/"', 2, "Leave the login out"],
  [`${SOURCE}\nusername = "ann"`, 3, "go together"],
  ['token-file = "a"\ntoken-env = "B"', 2, "only one"],
])("refuses %s at line %i", async (text, line, advice) => {
  const { code, message } = await read(text).catch((error) => error);
  expect([code, message]).toEqual(["usage", expect.stringContaining(`rsmirror.toml, line ${line}: `)]);
  expect(message).toContain(advice);
  expect(message).not.toContain("sesame");
});

test("values are those of the flags, in any of TOML's forms", async () => {
  const { top, sources } = await read(`timeout = 90
    max-size = "1K"
    at = 2024-03-01 12:00:00Z
    no-dumps = true
    no-delete = false
    include = []
    ${SOURCE}
    set = "physics"
    [source.map]
    "https://example.org/a=b/" = "papers"`);
  expect(top.values).toEqual({
    timeout: 90_000,
    maxSize: 1024,
    at: "2024-03-01T12:00:00Z",
    dumps: false,
    delete: true,
    include: [],
  });
  expect(sources[0].values).toEqual({ sets: ["physics"], map: { "https://example.org/a=b/": "papers" } });
});

const TEXT = `${SOURCE}\r\nname = "Thèses – été"\r\n`;

test.each([
  ["UTF-8 with a mark", Buffer.from(`\ufeff${TEXT}`)],
  ["UTF-16", Buffer.from(`\ufeff${TEXT}`, "utf16le")],
  ["Windows-1252", Buffer.from(TEXT.replace("–", "\x96"), "latin1")],
  ["UTF-8 with a stray byte", Buffer.concat([Buffer.from(`${TEXT}# `), Buffer.of(0xe9)])],
  ["decomposed form", TEXT.normalize("NFD")],
])("reads a file in %s", async (_, bytes) => expect((await read(bytes)).sources[0].name).toBe("Thèses – été"));

test("a fault is exit 2, before anything is made", async () => {
  const { configure, config, dir } = site();
  configure("rat = 1", "retries = -1", SOURCE);
  const { code, stderr } = await rsmirror(["sync", dir, "--config", config]);
  expect([code, existsSync(dir), stderr]).toEqual([
    2,
    false,
    expect.stringMatching(/line 1: .*rate\?\n.*line 2: retries/),
  ]);
});

test("what is typed wins over the environment, and that over the file, also for a switch", async () => {
  const source = await Source.of({ "/a": "a", "/b": "b" });
  const { configure, config, dir } = site();
  configure("json = true", table(source, 'exclude = "file"', "no-delete = true"));
  const run = async (env, ...args) =>
    (await rsmirror(["sync", dir, ...args], { env: { RSMIRROR_CONFIG: config, ...env } })).json;
  const excluded = async () => (await status({ dir })).sources[0].exclude;
  await run({ RSMIRROR_EXCLUDE: "env" }, "--exclude", "typed");
  expect(await excluded()).toEqual(["typed"]);
  source.delete("/a");
  expect([(await run({ RSMIRROR_EXCLUDE: "env" })).kept, await excluded()]).toEqual([1, ["env"]]);
  expect([(await run({ RSMIRROR_NO_DELETE: "0" })).deleted, await excluded()]).toEqual([1, ["file"]]);
});

test("every command on a mirror takes the file, and the names of its sources", async () => {
  const source = await Source.of({ "/a": "a" });
  const { configure, config, options, dir, folder } = site();
  configure('state = "lmdb"', "json = true", table(source, 'name = "theses"'));
  await sync(options);
  expect(existsSync(join(folder, "lmdb/data.mdb"))).toBe(true);
  const run = async (...args) => (await rsmirror([...args, "--config", config])).jsonLines;
  expect(
    await Promise.all([run("status", dir), run("ls", dir, "theses"), run("log", dir), run("audit", "theses", dir)]),
  ).toMatchObject([
    [{ sources: [{ name: "theses" }] }],
    [{ url: `${source.url}/a` }],
    [{ change: "created" }],
    [{ intact: 1 }],
  ]);
  expect(await run("forget", "theses", dir, "--delete")).toMatchObject([{ deleted: 1 }]);
  expect(await run("trash", dir)).toMatchObject([{ reason: "deleted" }]);
});

test("warns of a variable that no command reads, but not of those that Kubernetes or the file name", async () => {
  const { configure, config, dir } = site();
  configure(SOURCE, 'token-env = "RSMIRROR_THESES"');
  const env = {
    ...{ RSMIRROR_MAX_DELTE: "sesame", RSMIRROR_DELETE: "1" },
    ...{
      RSMIRROR_CONFIG: config,
      RSMIRROR_THESES: "x",
      RSMIRROR_TOKEN: "x",
      RSMIRROR_API_KEY: "x",
      RSMIRROR_EVERY: "1h",
    },
    ...{
      RSMIRROR_SERVICE_HOST: "x",
      RSMIRROR_SERVICE_PORT_HTTP: "80",
      RSMIRROR_PORT: "tcp://x:80",
      RSMIRROR_WEB_PORT_80_TCP_ADDR: "x",
    },
  };
  expect((await rsmirror(["status", dir], { env })).stderr.match(/^warning.*/gm)).toEqual([
    "warning: [unknown-variable] RSMIRROR_MAX_DELTE is not an option, and is ignored. Did you mean RSMIRROR_MAX_DELETE?",
    "warning: [unknown-variable] RSMIRROR_DELETE is ignored, as that option cannot be set in the environment.",
  ]);
});
