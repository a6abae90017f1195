import { spawnSync } from "node:child_process";
import { existsSync, readFileSync, rmSync, utimesSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { audit, exportEvidence, sync } from "../../dist/index.js";
import { Mirror } from "../../dist/mirror/mirror.js";
import { canInject, countCalls, runWithFault, stage } from "../support/crash.js";
import { rsmirror, tempDir } from "../support/mirror.js";
import { gate } from "../support/system.js";
import { digest } from "../support/xml.js";
import { FILES, mirrored, rot } from "./support.js";

const recorded = (dir) =>
  Mirror.use({ dir }, { mode: "read" }, ({ state: { evidence } }) => ({
    audits: [...evidence.audits()],
    findings: [...evidence.findings()],
  }));

/** Each finding as `kind path, found by COMMAND xTIMES, OUTCOME by COMMAND`, sorted. */
async function story(dir) {
  const lines = (await recorded(dir)).findings.map(({ kind, path, first, times, resolved }) => {
    const end = resolved ? `${resolved.outcome} by ${resolved.command}` : "open";
    return `${kind} ${path.replace(/^127[^/]*/, "")}, ${first.command} x${times}, ${end}`;
  });
  return lines.sort();
}

test("a finding that recurs is counted and not stored again, and its repair is on record", async () => {
  const { source, dir, at } = await mirrored();
  rot(at("/pdf/1.pdf"));
  rmSync(at("/pdf/2.pdf"));
  source.put("/pdf/3.pdf", "three, revised");
  source.delete("/abs/1");
  for (const log of ["a", "a log that grows"]) {
    writeFileSync(at("/log"), log);
    await audit({ dir });
  }
  await audit({ dir, repair: true });
  expect(await story(dir)).toEqual([
    "corrupt /pdf/1.pdf, audit x3, repaired by audit",
    "extra /abs/1, audit x3, removed by audit",
    "extra /log, audit x3, open",
    "missing /pdf/2.pdf, audit x3, repaired by audit",
    "stale /pdf/3.pdf, audit x3, repaired by audit",
  ]);
  rot(at("/pdf/1.pdf"));
  await audit({ dir, offline: true });
  const [earlier, later] = await Mirror.use({ dir }, { mode: "read" }, ({ state }) => [
    ...state.evidence.findingsOf(`${source.url}/pdf/1.pdf`),
  ]);
  expect(earlier.resolved.hashes).toBe(`md5:${digest("md5", "one")}`);
  expect([later.actual, later.resolved]).toEqual([`md5:${digest("md5", "One")}`, undefined]);
});

test("a sync records the damage that it replaces or removes, and takes no mere change of time for damage", async () => {
  const { source, dir, at } = await mirrored({ ...FILES, "/touched": "touched", "/rotten": "rotten" });
  rot(at("/rotten"));
  await audit({ dir });
  rmSync(at("/pdf/1.pdf"));
  for (const path of ["/pdf/2.pdf", "/pdf/3.pdf", "/abs/1"]) writeFileSync(at(path), "edited by hand");
  utimesSync(at("/touched"), 0, 0);
  for (const path of ["/pdf/3.pdf", "/touched", "/rotten"]) source.put(path, `${path}, revised`);
  source.delete("/abs/1");
  await sync({ dir });
  await sync({ dir, baseline: true });
  expect(await story(dir)).toEqual([
    "corrupt /abs/1, sync x1, removed by sync",
    "corrupt /pdf/2.pdf, sync x1, repaired by sync",
    "corrupt /pdf/3.pdf, sync x1, replaced by sync",
    "corrupt /rotten, audit x1, replaced by sync",
    "missing /pdf/1.pdf, sync x1, repaired by sync",
  ]);
});

test("a repair that fails says so, and the sync that finishes it ends the finding", async () => {
  const { source, dir, at } = await mirrored();
  rot(at("/abs/1"));
  source.hooks.set("/abs/1", "abstrac!");
  await audit({ dir, repair: true, retries: 0 });
  expect((await recorded(dir)).findings.map(({ note }) => note)).toEqual([expect.stringMatching(/^Not repaired/)]);
  source.hooks.clear();
  await sync({ dir });
  expect(await story(dir)).toEqual(["corrupt /abs/1, audit x1, repaired by sync"]);
});

test("only an audit that would have met a finding again clears it", async () => {
  const { source, dir, at } = await mirrored();
  rot(at("/abs/1"));
  writeFileSync(at("/notes"), "mine");
  source.put("/new", "new");
  await audit({ dir });
  rot(at("/abs/1"));
  rmSync(at("/notes"));
  source.delete("/new");
  await audit({ dir, url: source.url, offline: true, quick: true });
  expect((await story(dir)).filter((line) => line.endsWith("open"))).toHaveLength(3);
  await audit({ dir });
  expect((await story(dir)).filter((line) => line.endsWith("x1, cleared by audit"))).toHaveLength(3);
});

test("audits outlast their runs, also one that only a run tells of", async () => {
  const { dir } = await mirrored();
  const startRuns = (work) =>
    Mirror.use({ dir }, { mode: "write" }, ({ state }) => state.transaction(() => work(state)));
  await startRuns((state) => state.startRun("audit")({ ok: false, counts: { checked: 7 } }));
  await audit({ dir, offline: true, slice: { index: 1, count: 2 } });
  const { audits } = await recorded(dir);
  expect(audits).toMatchObject([
    { id: 2, ok: false, counts: { checked: 7 } },
    { id: 3, ok: true, scope: { offline: true, repair: false, slice: { index: 1, count: 2 } } },
  ]);
  await startRuns((state) => {
    for (let run = 0; run < 1005; run++) state.startRun("sync");
    expect(state.runs.get(3)).toBeUndefined();
  });
  expect((await recorded(dir)).audits).toEqual(audits);
});

test("an audit that is killed or fails leaves its scope and what it had found, and no claim of success", async () => {
  const { source, dir, at } = await mirrored();
  rot(at("/abs/1"));
  const { reached, open } = gate(source, "/abs/1");
  const running = rsmirror(["audit", dir, "--repair"]);
  await reached;
  running.child.kill("SIGKILL");
  await running;
  open();
  const [killed] = (await recorded(dir)).audits;
  expect(killed).toMatchObject({ scope: { repair: true }, counts: { checked: 4, found: 1, repaired: 0 } });
  expect([killed.ended, killed.ok]).toEqual([undefined, undefined]);
  expect(await story(dir)).toEqual(["corrupt /abs/1, audit x1, open"]);
  await expect(audit({ dir, url: `${source.url}/other` })).rejects.toMatchObject({ code: "usage" });
  expect((await recorded(dir)).audits[1]).toMatchObject({ ok: false, error: { code: "usage" } });
});

test.runIf(canInject).each([
  ["audit", "--repair"],
  ["sync", "--baseline"],
])(
  "%s %s, killed at each rename, records each repair once",
  async (command, flag) => {
    const { source, dir, reset } = await stage("repair", 2);
    const prepare = () => {
      reset();
      writeFileSync(join(dir, source.folder, "/d1/e1/f1"), "cut short");
    };
    prepare();
    const calls = countCalls(
      (await runWithFault([command, dir, flag], dir, { call: "rename", at: 0 })).stderr,
      "rename",
    );
    expect(calls).toBeGreaterThanOrEqual(3);
    for (let at = 1; at <= calls; at++) {
      prepare();
      expect((await runWithFault([command, dir, flag], dir, { call: "rename", at })).signal).toBe("SIGKILL");
      expect(await audit({ dir, repair: true })).toMatchObject({ ok: true });
      const { findings } = await recorded(dir);
      const ends = findings.map(({ kind, resolved }) => `${kind} ${resolved?.outcome}`).sort();
      expect(ends, `rename ${at}`).toEqual(["corrupt repaired", "missing repaired"]);
    }
  },
  180_000,
);

async function eventful() {
  const { source, dir, at } = await mirrored();
  rot(at("/abs/1"));
  source.put("/new", "new");
  source.delete("/pdf/1.pdf");
  writeFileSync(join(dir, '=1+1,"<b>&\x1b\n\ufffe'), "foreign");
  await audit({ dir, repair: true });
  await audit({ dir, offline: true, quick: true, ignore: ["=*"] });
  return { source, dir };
}

test("the CSV has a row for each audit, finding and resolution, and no formula", async () => {
  const { source, dir } = await eventful();
  const out = join(tempDir(), "evidence.csv");
  expect(await exportEvidence({ dir, out, format: "csv" })).toMatchObject({ audits: 2, findings: 4, resolved: 3 });
  const read = "import csv,json,sys; print(json.dumps(list(csv.DictReader(open(sys.argv[1],encoding='utf-8-sig')))))";
  const rows = JSON.parse(spawnSync("python3", ["-c", read, out]).stdout);
  expect(rows).toHaveLength(9);
  expect(rows[0]).toMatchObject({ event: "audit", outcome: "not-passed", scope: "whole mirror, repair", found: "4" });
  expect(rows[8].scope).toBe("whole mirror, offline, quick, ignore =*");
  const [finding, resolution] = rows.filter(({ url }) => url === `${source.url}/abs/1`);
  expect(finding).toMatchObject({ kind: "corrupt", outcome: "resolved", actual: `md5:${digest("md5", "Abstract")}` });
  expect(resolution).toMatchObject({ outcome: "repaired", finding: finding.id, actual: finding.expected });
  expect(rows.find(({ about }) => about === "foreign").path).toMatch(/^'=1\+1,"<b>&\P{Cc}+$/u);
});

test("PREMIS events have the Library of Congress's types, and hold text as text", async () => {
  const { dir } = await eventful();
  const out = join(tempDir(), "evidence.xml");
  const { code, stdout } = await rsmirror(["export", dir, out, "--format", "premis"]);
  expect([code, stdout]).toEqual([0, expect.stringContaining("2 audits, 4 findings, 3 resolved")]);
  expect((await rsmirror(["export", dir, out, "--format", "premis", "--at", "2020"])).code).toBe(2);
  const xmllint = (...args) => spawnSync("xmllint", ["--nonet", ...args, out], { encoding: "utf8" });
  const codes = (name) => xmllint("--xpath", `//*[local-name()="${name}"]/@valueURI`).stdout.match(/\w+(?="$)/gm);
  const outcomes = codes("eventOutcome");
  expect(
    codes("eventType")
      .map((type, n) => `${type} ${outcomes[n]}`)
      .slice(0, -1)
      .sort(),
  ).toEqual(["cap suc", "del suc", "fix fai", "fix fai", "rec suc", "val fai", "val fai", "val war"]);
  expect(xmllint("--xpath", 'count(//*[local-name()="b"])').stdout.trim()).toBe("0");
  // The schema is not ours to ship. See docs/evidence.md.
  if (process.env.PREMIS_XSD)
    expect(xmllint("--noout", "--schema", process.env.PREMIS_XSD).stderr).toBe(`${out} validates\n`);
});

test("an export of evidence replaces only an earlier one, and never writes into the mirror", async () => {
  const { dir, at } = await mirrored();
  const out = join(tempDir(), "evidence");
  for (const _ of [1, 2]) await exportEvidence({ dir, out, format: "csv" });
  const before = readFileSync(out, "utf8");
  for (const target of [out, at("/evidence.xml"), tempDir()])
    await expect(exportEvidence({ dir, out: target, format: "premis" })).rejects.toMatchObject({ code: "usage" });
  expect([readFileSync(out, "utf8"), existsSync(at("/evidence.xml"))]).toEqual([before, false]);
});
