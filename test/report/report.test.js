import { spawnSync } from "node:child_process";
import { readdirSync, readFileSync, rmSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { audit, mergeReports, sync } from "../../dist/index.js";
import { Mirror } from "../../dist/mirror/mirror.js";
import { FILES, manyFiles, mirrored, rot, tool } from "../audit/support.js";
import { readTree, rsmirror, tempDir } from "../support/mirror.js";
import { Source } from "../support/source.js";
import { md5 } from "../support/xml.js";

const FORMATS = ["html", "json", "csv", "prom"];

function reports(directory = tempDir()) {
  const report = FORMATS.map((format) => join(directory, `night.${format}`));
  const read = (format) => readFileSync(join(directory, `night.${format}`), "utf8");
  return { directory, report, flags: report.flatMap((file) => ["--report", file]), read };
}

const heading = (html) => /<\/span>(.*)<\/h1>/.exec(html)[1];

test("an audit writes every format", async () => {
  const { source, dir, at } = await mirrored();
  rot(at("/abs/1"));
  const { directory, flags, read } = reports(join(tempDir(), "new"));
  const { code, json } = await rsmirror(["audit", dir, "--json", ...flags]);
  expect(code).toBe(3);
  expect(readdirSync(directory)).toHaveLength(4);
  expect(JSON.parse(read("json"))).toMatchObject({ ...json, mirrors: [{ dir, holdings: { files: 4 } }] });
  expect(read("csv").split("\r\n")[1]).toBe(
    `corrupt,${source.url}/abs/1,${source.folder}/abs/1,md5:${md5("abstract")},md5:${md5("Abstract")},false,,${dir}`,
  );
  expect(read("prom")).toContain(`rsmirror_findings{command="audit",mirror="${dir}",kind="corrupt"} 1\n`);
  expect(read("prom")).toMatch(/rsmirror_last_success_timestamp_seconds\{.*\} 0\n/);
  expect(heading(read("html"))).toBe("Damaged");
  expect(read("html")).toContain(`<pre>rsmirror audit --repair ${dir}</pre>`);
});

test("a sync writes reports, also when it fails, and keeps the last success", async () => {
  const { source, dir } = await mirrored();
  const { flags, read } = reports();
  source.put("/new", "new");
  expect((await rsmirror(["sync", dir, ...flags])).code).toBe(0);
  expect([heading(read("html")), JSON.parse(read("json")).created]).toEqual(["In sync", 1]);
  const success = /rsmirror_last_success_timestamp_seconds\{.*\} \d{10}.*/.exec(read("prom"))[0];
  await source.close();
  expect((await rsmirror(["sync", dir, "--retries", "0", ...flags])).code).toBe(1);
  expect(heading(read("html"))).toBe("The sync failed");
  expect(JSON.parse(read("json"))).toMatchObject({ ok: false, error: { code: expect.any(String) } });
  expect(read("csv")).toContain("\r\nerror,");
  expect(read("prom")).toContain(success);
  expect(read("prom")).toMatch(/rsmirror_last_run_ok\{.*\} 0\n/);
});

test("there is a report when the mirror is locked, or is none", async () => {
  const { dir } = await mirrored();
  const { flags, read } = reports();
  const locked = await Mirror.use({ dir }, { mode: "write" }, () => rsmirror(["audit", dir, ...flags]));
  expect([locked.code, JSON.parse(read("json")).error.code]).toEqual([4, "locked"]);
  expect((await rsmirror(["audit", tempDir(), ...flags])).code).toBe(1);
  expect([heading(read("html")), JSON.parse(read("json")).error.code]).toEqual(["The audit failed", "not-a-mirror"]);
});

test("a report that cannot be written fails the run, and the others are written", async () => {
  const { dir, at } = await mirrored();
  const { report, read } = reports();
  const blocked = join(at("/abs/1"), "night.html");
  await expect(audit({ dir, report: [blocked, ...report] })).rejects.toMatchObject({ code: "report-failed" });
  expect(JSON.parse(read("json")).intact).toBe(4);
});

test("reports inside the mirror are not extra, and never replace a resource", async () => {
  const { dir, at } = await mirrored({ ...FILES, "/index.html": "<p>" });
  await sync({ dir, report: reports(join(dir, "reports")).report });
  expect(await audit({ dir })).toMatchObject({ ok: true });
  await expect(audit({ dir, report: [at("/index.html")] })).rejects.toMatchObject({ code: "usage" });
});

test("the result is capped with its true count, and CSV and JSON have every finding", async () => {
  const { dir } = await mirrored();
  for (let n = 0; n < 2500; n++) writeFileSync(join(dir, `stray-${n}`), "");
  const { report, read } = reports();
  const result = await audit({ dir, offline: true, report });
  expect([result.found, result.findings.length]).toEqual([2500, 1000]);
  expect(new Set(JSON.parse(read("json")).findings.map(({ path }) => path)).size).toBe(2500);
  expect(read("csv").split("\r\n")).toHaveLength(2502);
});

test("names stay text in a spreadsheet", async () => {
  const { dir } = await mirrored();
  for (const name of ["=1+1", "@SUM(1)", '-2,"x"', "a;=2", "line\n=3"]) writeFileSync(join(dir, name), "");
  const { report, read } = reports();
  await audit({ dir, offline: true, report });
  const paths = [...read("csv").matchAll(/^extra,,(.*),,0 bytes/gm)].map(([, path]) => path);
  expect(paths).toEqual([`"'-2,""x"""`, "'=1+1", "'@SUM(1)", '"a;=2"', "line\\u000a=3"]);
});

test.skipIf(!tool("promtool"))("promtool accepts the metrics", async () => {
  const source = await Source.of(FILES);
  const dir = join(tempDir(), 'odd "name" \\');
  const { report, read } = reports();
  source.hooks.set("/abs/1", { status: 404 });
  const runs = [
    () => audit({ dir, report }),
    () => sync({ url: source.url, dir, report }),
    () => audit({ dir, report }),
  ];
  for (const run of runs) {
    await run().catch(() => {});
    const checked = spawnSync("promtool", ["check", "metrics"], { input: read("prom"), encoding: "utf8" });
    expect([checked.status, checked.stdout + checked.stderr]).toEqual([0, ""]);
  }
  expect(read("prom")).toMatch(/rsmirror_lag_seconds\{.*\} \+Inf/);
});

async function auditedShards(damage = () => {}) {
  const source = await Source.of(manyFiles(30));
  const top = tempDir();
  const files = [];
  for (const index of [1, 2, 3]) {
    const dir = join(top, `shard-${index}`);
    await sync({ url: source.url, dir, shard: { index, count: 3 } });
    damage(join(dir, Object.keys(readTree(dir))[0]), index);
    files.push(`${dir}.json`);
    await audit({ dir, report: [`${dir}.json`] });
  }
  return { top, files };
}

test("merges the reports of shards, the gravest finding first", async () => {
  const { top, files } = await auditedShards((path, index) => [rmSync, () => {}, rot][index - 1](path));
  const { flags, read } = reports();
  expect((await rsmirror(["report", ...files, ...flags])).code).toBe(3);
  expect(JSON.parse(read("json"))).toMatchObject({
    checked: 30,
    intact: 28,
    findings: [
      { kind: "corrupt", mirror: `${top}/shard-3 (shard 3/3)` },
      { kind: "missing", mirror: `${top}/shard-1 (shard 1/3)` },
    ],
  });
  expect(read("html").match(/(?<=--repair ).*?(?=<)/g)).toEqual([`${top}/shard-1`, `${top}/shard-3`]);
});

test("a merge is not ok with a shard missing or outdated, and refuses what is no report", async () => {
  const { files } = await auditedShards();
  const { report } = reports();
  const merge = (...given) => mergeReports({ files: given, report });
  expect(await merge(...files)).toEqual({ ok: true, verdict: "Complete and intact", mirrors: 3, failures: [] });
  expect(await merge(files[0], files[2])).toMatchObject({ ok: false, failures: [{ url: "shard 2/3" }] });
  await expect(merge(files[0], files[0])).rejects.toMatchObject({ code: "usage" });
  const text = readFileSync(files[1], "utf8");
  const old = JSON.parse(text);
  old.mirrors[0].ended = "2020-01-01T00:00:00Z";
  writeFileSync(files[1], `\ufeff${JSON.stringify(old, undefined, 2)}`);
  expect(await merge(...files)).toMatchObject({ ok: false, failures: [{ code: "report-outdated" }] });
  for (const bad of [text.slice(0, -4), "{}", "null", ""]) {
    writeFileSync(files[1], bad);
    await expect(merge(...files)).rejects.toMatchObject({ code: "bad-report" });
  }
});

test("a damaged file does not count as verified until it is replaced or found intact", async () => {
  const { source, dir, at } = await mirrored();
  const { report, read } = reports();
  const seen = () => {
    const { damaged, ages } = JSON.parse(read("json")).mirrors[0].holdings;
    expect(read("prom")).toMatch(new RegExp(`^rsmirror_damaged_files\\{.*\\} ${damaged}$`, "m"));
    return [ages[0].files, damaged];
  };
  for (const path of ["/abs/1", "/pdf/1.pdf"]) rot(at(path));
  rmSync(at("/pdf/2.pdf"));
  await audit({ dir, report });
  expect(seen()).toEqual([1, 3]);
  expect((await rsmirror(["status", dir])).stdout).toContain("Damaged or gone, and so not verified: 3 files");
  source.put("/pdf/1.pdf", "a new version");
  await sync({ dir, report });
  expect(seen()).toEqual([2, 2]);
  expect(read("html")).toContain("2 files are known to be damaged or gone");
  writeFileSync(at("/abs/1"), "abstract");
  await audit({ dir, report });
  expect(seen()).toEqual([3, 1]);
  await audit({ dir, report, repair: true });
  expect(seen()).toEqual([4, 0]);
});

test("an audit with a budget looks at known damage first", async () => {
  const { dir, at } = await mirrored(manyFiles(20));
  rmSync(at("/f/7"));
  await audit({ dir, offline: true });
  await Mirror.use({ dir }, { mode: "write" }, ({ state }) =>
    state.transaction(() => {
      for (const [key, resource] of state.resources.entries()) {
        if (resource.url.endsWith("/f/7")) continue;
        // Older than the damaged one, and endless to read.
        const length = 500_000_000_000;
        truncateSync(join(dir, resource.path), length);
        state.resources.put(key, { ...resource, verified: 1000, length });
      }
    }),
  );
  expect(await audit({ dir, offline: true, budget: 1500 })).toMatchObject({ missing: 1, unchecked: 19 });
});
