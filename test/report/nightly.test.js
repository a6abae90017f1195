import { spawnSync } from "node:child_process";
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { describe, expect, test } from "vitest";
import { mergeReports, nightly, status, sync } from "../../dist/index.js";
import { Mirror } from "../../dist/mirror/mirror.js";
import { FILES, manyFiles, mirrored, rot, tool } from "../audit/support.js";
import { BIN, readTree, rsmirror, run, tempDir } from "../support/mirror.js";
import { Source } from "../support/source.js";
import { gate } from "../support/system.js";

const read = (folder, name) => readFileSync(join(folder, name), "utf8");
const reportIn = (folder, name = "nightly") => JSON.parse(read(folder, `${name}.json`));
const sections = (html) => [...html.matchAll(/<section id="(\w+)"/g)].map(([, id]) => id);

test("a night adds a source, syncs, audits, and keeps dated copies of its report", async () => {
  const source = await Source.of(FILES);
  const [dir, reports] = [join(tempDir(), "mirror"), join(tempDir(), "reports")];
  const first = await rsmirror(["nightly", source.url, dir, "--reports", reports]);
  expect([first.code, first.stdout]).toEqual([
    0,
    expect.stringMatching(/^OK: Complete and intact .*\n4 files checked/),
  ]);
  expect(readTree(dir)).toEqual(source.files());
  const firstPage = read(reports, "nightly.html");

  source.put("/new", "new");
  source.put("/pdf/1.pdf", "revised");
  source.delete("/abs/1");
  const { code, json } = await rsmirror(["nightly", dir, "--reports", reports, "--json"]);
  const counts = { created: 1, updated: 1, deleted: 1, checked: 4, intact: 4 };
  expect([code, json]).toMatchObject([0, { ok: true, ...counts, sources: [{ ok: true, ...counts }], messages: [] }]);
  expect(reportIn(reports)).toMatchObject({ command: "nightly", ok: true, ...counts, sync: { created: 1 } });
  const listed = [...read(reports, "nightly.html").matchAll(/"tag \w+">(\w+)<\/b> <span>[^/]*(.*?)</g)];
  expect(listed.map(([, change, path]) => change + path)).toEqual([
    "deleted/abs/1",
    "updated/pdf/1.pdf",
    "created/new",
  ]);

  expect(readdirSync(reports).sort()).toEqual(["history", "nightly.html", "nightly.json", "nightly.prom"]);
  const copies = readdirSync(join(reports, "history"));
  expect(copies).toHaveLength(6);
  const pages = copies.filter((name) => name.endsWith(".html")).map((name) => read(reports, `history/${name}`));
  expect(pages.sort()).toEqual([firstPage, read(reports, "nightly.html")].sort());
});

test("a damaged file is a bad night unless it is repaired, and the last success is kept", async () => {
  const { dir, at } = await mirrored();
  const reports = tempDir();
  await nightly({ dir, reports });
  const success = /rsmirror_last_success_timestamp_seconds\{command="nightly".*\} \d{10}.*/.exec(
    read(reports, "nightly.prom"),
  )[0];
  rot(at("/abs/1"));
  const bad = await rsmirror(["nightly", dir, "--reports", reports, "--quiet"]);
  expect([bad.code, bad.stdout]).toEqual([3, expect.stringMatching(/^PROBLEM: Damaged.*corrupt: .*abs\/1.*--repair/s)]);
  expect(sections(read(reports, "nightly.html")).slice(0, 2)).toEqual(["findings", "sources"]);
  expect(read(reports, "nightly.prom")).toContain(success);
  const good = await rsmirror(["nightly", dir, "--reports", reports, "--repair", "--quiet"]);
  expect(good).toMatchObject({ code: 0, stdout: "", stderr: "" });
  expect(reportIn(reports)).toMatchObject({ ok: true, repaired: 1 });
});

describe("a failure of the sync", () => {
  async function night(path, options) {
    const { source, dir } = await mirrored();
    source.put("/new", "new");
    source.hooks.set(path, { status: 500 });
    // The Source is well again once the audit begins.
    const onProgress = ({ phase }) => phase === "verify" && source.hooks.clear();
    return nightly({ dir, reports: tempDir(), retries: 0, onProgress, ...options });
  }

  test("that the repair has cured is no bad night", async () => {
    const result = await night("/new", { repair: true });
    expect(result).toMatchObject({ ok: true, verdict: "Repaired", created: 1, failed: 0, sync: { failed: 1 } });
    expect(result.text).toContain("the audit has repaired it");
  });

  test("is a bad night without a repair, and the report has its cause", async () => {
    expect(await night("/new")).toMatchObject({ ok: false, verdict: "Incomplete", failures: [{ code: "http-500" }] });
  });

  test("is not cured by an audit of another slice", async () => {
    const { source, dir } = await mirrored();
    source.put("/new", "new");
    source.hooks.set("/new", { status: 404 });
    const both = [];
    for (const index of [1, 2])
      both.push(await nightly({ dir, reports: tempDir(), repair: true, slice: { index, count: 2 } }));
    expect(both.map(({ verdict }) => verdict).sort()).toEqual(["Incomplete", "Not in sync"]);
  });

  test("of a whole source is cured if the audit could read it, and never if the source is not yet held", async () => {
    const { source, dir } = await mirrored();
    const reports = tempDir();
    source.put("/new", "new");
    source.failNext("/capabilitylist.xml", { status: 500 });
    const options = { dir, reports, retries: 0, repair: true };
    expect(await nightly(options)).toMatchObject({ ok: true, created: 1, sync: { ok: false } });
    const down = await Source.of(FILES);
    await down.close();
    const result = await nightly({ ...options, url: down.url });
    expect(result).toMatchObject({ ok: false, audit: { ok: true } });
    expect(result.sources.map(({ verdict }) => verdict)).toEqual(["Complete and intact", "Could not be read"]);
  });

  test("that remains is not answered by advice to repair again", async () => {
    const { source, dir } = await mirrored();
    source.put("/new", "new");
    source.hooks.set("/new", { status: 404 });
    const reports = tempDir();
    const result = await nightly({ dir, reports, repair: true });
    expect(result).toMatchObject({ ok: false, missing: 1 });
    expect(result.text + read(reports, "nightly.html")).not.toContain("audit --repair");
  });
});

test("with a URL, every source is synced, and only that one gets the filters", async () => {
  const { source: old, dir } = await mirrored();
  const added = await Source.of(FILES);
  old.put("/new", "new");
  const result = await nightly({ url: added.url, dir, reports: tempDir(), include: ["*.pdf"] });
  expect(result).toMatchObject({ ok: true, created: 4, sync: { created: 4 } });
  expect((await status({ dir })).sources).toMatchObject([
    { files: 5, include: [] },
    { files: 3, include: ["*.pdf"] },
  ]);
});

test("each source has its own verdict, and the files are checked while one is down", async () => {
  const { dir, at } = await mirrored();
  const [well, down] = [await Source.of(FILES), await Source.of(FILES)];
  for (const { url } of [well, down]) await sync({ url, dir });
  await down.close();
  rot(at("/abs/1"));
  const reports = tempDir();
  const result = await nightly({ dir, reports, retries: 0 });
  const verdicts = ["Damaged", "Complete and intact", "Could not be read"];
  expect(result.sources.map(({ verdict }) => verdict)).toEqual(verdicts);
  expect(result).toMatchObject({ checked: 12, failed: 1 });
  expect(read(reports, "nightly.html").match(/(?<=class="verdict \w+">)[^<]*/g)).toEqual(verdicts);
  expect(read(reports, "nightly.prom").match(/(?<=^rsmirror_source_ok.* )\d/gm)).toEqual(["0", "1", "0"]);
  if (!tool("promtool")) return;
  const checked = spawnSync("promtool", ["check", "metrics"], {
    input: read(reports, "nightly.prom"),
    encoding: "utf8",
  });
  expect([checked.status, checked.stdout + checked.stderr]).toEqual([0, ""]);
});

test("a source that has left the configuration file is not called complete", async () => {
  const [kept, left] = [await Source.of(FILES), await Source.of(FILES, { hash: null })];
  // Without the ETag, which is an MD5.
  for (const [path, body] of Object.entries(FILES)) left.routes.set(path, body);
  const [dir, config] = [tempDir(), join(tempDir(), "rsmirror.toml")];
  const night = (...sources) => {
    writeFileSync(config, `reports = "out"\n${sources.map(({ url }) => `[[source]]\nurl = "${url}"\n`).join("")}`);
    return nightly({ dir, config });
  };
  expect((await night(kept, left)).text).toContain("The Source gave a hash for 4 of the 8 files checked.");
  const sources = [{ verdict: "Complete and intact" }, { verdict: "Intact" }];
  expect(await night(kept)).toMatchObject({ ok: true, verdict: "Intact", sources });
});

test("old copies are removed only if asked, and nothing else is", async () => {
  const { dir } = await mirrored();
  const reports = join(dir, "reports");
  await nightly({ dir, reports });
  const [old, notes] = ["html", "json"].map((format) => join(reports, `history/nightly-2020-01-01T020000Z.${format}`));
  writeFileSync(old, read(reports, "nightly.html"));
  expect(await nightly({ dir, reports })).toMatchObject({ ok: true });
  expect(existsSync(old)).toBe(true);
  writeFileSync(notes, "my notes");
  await nightly({ dir, reports, keepReports: 86_400_000 });
  expect([existsSync(old), existsSync(notes), readdirSync(join(reports, "history")).length]).toEqual([false, true, 10]);
});

test("the nights of shards merge into one report", async () => {
  const source = await Source.of(manyFiles(30));
  const top = tempDir();
  for (const index of [1, 2])
    await nightly({ url: source.url, dir: `${top}/${index}`, reports: `${top}/r${index}`, shard: { index, count: 2 } });
  const files = [1, 2].map((index) => `${top}/r${index}/nightly.json`);
  expect(await mergeReports({ files, report: [`${top}/all.html`] })).toMatchObject({ ok: true });
  expect(read(top, "all.html")).toContain("30 files checked, 30 intact. 30 created");
});

describe("rsmirror-nightly", () => {
  function script(args, env) {
    const bin = tempDir();
    writeFileSync(`${bin}/rsmirror`, `#!/bin/sh\nexec "${process.execPath}" "${BIN}" "$@"\n`, { mode: 0o755 });
    const file = fileURLToPath(new URL("../../deploy/rsmirror-nightly", import.meta.url));
    return run(["sh", file, ...args], { PATH: `${bin}:${process.env.PATH}`, RSMIRROR_RETRIES: "0", ...env });
  }

  test("keeps its arguments, files and exit codes", async () => {
    const source = await Source.of(FILES);
    const [dir, reports] = [join(tempDir(), "mirror"), tempDir()];
    const code = async (env) => (await script([source.url, dir, reports], env)).code;
    expect((await script([source.url, dir])).code).toBe(2);
    expect(await code()).toBe(0);
    const names = ["audit.csv", "audit.html", "audit.json", "audit.prom", "sync.html", "sync.json", "sync.prom"];
    expect(readdirSync(reports)).toEqual(expect.arrayContaining([...names, "nightly.html"]));
    expect([reportIn(reports, "sync").created, reportIn(reports, "audit").intact]).toEqual([4, 4]);
    rmSync(join(dir, source.folder, "abs/1"));
    expect(await code()).toBe(3);
    expect(await code({ RSMIRROR_REPAIR: "1" })).toBe(0);
    expect(await Mirror.use({ dir }, { mode: "write" }, () => code())).toBe(4);
    rmSync(join(reports, "audit.csv"));
    mkdirSync(join(reports, "audit.csv"));
    expect(await code()).toBe(2);
    rmSync(join(reports, "audit.csv"), { recursive: true });
    await source.close();
    expect(await code()).toBe(1);
    expect(reportIn(reports, "audit")).toMatchObject({ intact: 4, error: expect.anything() });
  }, 90_000);

  test("stops on SIGTERM, and reports it", async () => {
    const { source, dir } = await mirrored();
    source.put("/new", "new");
    const [reports, held] = [tempDir(), gate(source, "/new")];
    const running = script([source.url, dir, reports]);
    await held.reached;
    running.child.kill("SIGTERM");
    expect((await running).code).toBe(143);
    expect(["sync", "nightly"].map((name) => reportIn(reports, name).error.code)).toEqual([
      "interrupted",
      "interrupted",
    ]);
    expect(existsSync(join(reports, "audit.json"))).toBe(false);
  });
});

test("a night says what to do with a file that a repair would leave", async () => {
  const [source, dir, reports] = [await Source.of(FILES), tempDir(), tempDir()];
  expect((await nightly({ url: source.url, dir, reports })).text).not.toContain("A repair cannot");
  writeFileSync(join(dir, "notes.txt"), "mine");
  const { ok, text } = await nightly({ dir, reports });
  expect([ok, text]).toEqual([false, expect.stringContaining("cannot help with 1 file that no source lists. Move")]);
});
