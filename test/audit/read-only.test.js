import { execFileSync } from "node:child_process";
import { readFileSync, rmSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { expect, onTestFinished, test } from "vitest";
import { audit, hold, sync } from "../../dist/index.js";
import { canInject, countCalls, runWithFault, stage } from "../support/crash.js";
import { COMMAND, rsmirror, run, tempDir } from "../support/mirror.js";
import { UNSHARE, works } from "../support/system.js";
import { brief, FILES, manyFiles, mirrored, rot } from "./support.js";

/** Every name below a directory, with what any write to it would change. */
const footprint = (dir) => execFileSync("find", [dir, "-printf", "%p %s %T@ %C@\n"], { encoding: "utf8" });
const codes = ({ warnings }) => warnings.map(({ code }) => code);

const MOUNT = [...UNSHARE, "--mount", "sh", "-c", 'mount --bind -o ro "$0" "$0" && exec "$@"'];
/** Without its capabilities, root is bound by a file's permissions like any user. */
const UNPRIVILEGED = process.getuid() === 0 ? ["setpriv", "--bounding-set=-all", "--inh-caps=-all"] : ["env"];

test.runIf(works(...MOUNT, ".", "true"))("audits a read-only mount, and says that it recorded nothing", async () => {
  const { dir, at } = await mirrored();
  const mounted = (...args) => run([...MOUNT, dir, ...COMMAND, ...args, dir]);
  const intact = await mounted("audit", "--offline");
  expect([intact.code, intact.stdout]).toEqual([0, expect.stringMatching(/4 intact.*nothing was recorded/s)]);
  rot(at("/abs/1"));
  const report = join(tempDir(), "report.html");
  const { code, json } = await mounted("audit", "--offline", "--json", "--budget", "1h", "--report", report);
  expect([code, json.recorded, brief(json)]).toEqual([3, false, ["corrupt /abs/1"]]);
  expect(readFileSync(report, "utf8")).toContain("nothing was recorded");
  expect(readFileSync(report, "utf8") + (await mounted("audit", "--offline")).stdout).not.toContain("To repair");
  const online = await mounted("audit");
  expect([online.code, online.stderr]).toEqual([1, expect.stringMatching(/read-only file system.*audit --offline/)]);
});

test.runIf(works(...UNPRIVILEGED, "true"))("audits files that the user may not write", async () => {
  const { dir } = await mirrored();
  execFileSync("chmod", ["-R", "a-w", dir]);
  onTestFinished(() => execFileSync("chmod", ["-R", "u+w", dir]));
  const { code, json } = await run([...UNPRIVILEGED, ...COMMAND, "audit", dir, "--offline", "--json"]);
  expect([code, json.intact, json.recorded]).toEqual([0, 4, false]);
});

test("changes nothing in a writable copy with a stale lock, and does not wait for it", async () => {
  const { source, dir, at } = await mirrored();
  writeFileSync(join(dir, ".rsmirror/lock/0123.json"), JSON.stringify({ pid: 1, host: "other", started: "then" }));
  rot(at("/abs/1"));
  const before = footprint(dir);
  const result = await audit({ dir, readOnly: true });
  expect([result.recorded, brief(result), source.takeRequests()]).toEqual([false, ["corrupt /abs/1"], []]);
  expect(footprint(dir)).toBe(before);
  await expect(audit({ dir, readOnly: true, repair: true })).rejects.toMatchObject({ code: "usage" });
});

test("a copy whose state is damaged or missing fails, untouched", async () => {
  const { dir } = await mirrored();
  const data = join(dir, ".rsmirror/state/data.mdb");
  for (const harm of [() => truncateSync(data, 12_288), () => rmSync(data)]) {
    harm();
    const before = footprint(dir);
    await expect(audit({ dir, readOnly: true })).rejects.toMatchObject({ code: "state-unreadable" });
    expect(footprint(dir)).toBe(before);
  }
});

test("reads the copy of a state that is kept elsewhere, and warns if it was not given", async () => {
  const state = join(tempDir(), "state");
  const { source, dir } = await mirrored(FILES, {}, { state });
  const backup = tempDir();
  execFileSync("cp", ["-a", dir, state, backup]);
  source.put("/abs/1", "revised");
  await sync({ dir });
  const copy = { dir: join(backup, "mirror"), readOnly: true };
  expect(await audit({ ...copy, state: join(backup, "state") })).toMatchObject({ ok: true, intact: 4, warnings: [] });
  expect(codes(await audit(copy))).toEqual(["state-elsewhere"]);
});

test("reads a mirror of format 1 as it is", async () => {
  const root = tempDir();
  execFileSync("tar", ["-xzf", fileURLToPath(new URL("../../fixtures/formats/1.tar.gz", import.meta.url)), "-C", root]);
  const markers = execFileSync("find", [root, "-name", "mirror.json"], { encoding: "utf8" }).trim().split("\n");
  const before = footprint(root);
  for (const marker of markers) {
    expect(JSON.parse(readFileSync(marker, "utf8")).format).toBe(1);
    const result = await audit({ dir: join(marker, "../.."), readOnly: true });
    expect([result.intact > 0, brief(result)], marker).toEqual([true, []]);
  }
  expect(footprint(root)).toBe(before);
});

test.runIf(canInject)(
  "finds nothing wrong with a commit that was cut short at any rename, but does find damage to its files",
  async () => {
    const { dir, args, reset } = await stage("incremental", 3);
    reset();
    const calls = countCalls((await runWithFault(args, dir, { call: "rename", at: 0 })).stderr, "rename");
    let unfinished = 0;
    for (let at = 1; at <= calls; at++) {
      reset();
      await runWithFault(args, dir, { call: "rename", at });
      const before = footprint(dir);
      const result = await audit({ dir, readOnly: true });
      expect([result.ok, brief(result), footprint(dir)], `rename ${at}`).toEqual([true, [], before]);
      if (codes(result).includes("unfinished-commit")) unfinished++;
      const files = execFileSync("find", [dir, "-name", ".rsmirror", "-prune", "-o", "-type", "f", "-print"]);
      const paths = files.toString().trim().split("\n");
      for (const path of paths) rot(path);
      expect((await audit({ dir, readOnly: true })).corrupt, `rename ${at}`).toBe(paths.length);
    }
    expect(unfinished).toBeGreaterThanOrEqual(3);
  },
  180_000,
);

test("takes no file that a writer changes meanwhile for damaged", async () => {
  const { source, dir } = await mirrored(manyFiles(20));
  const { RecordsAsFound } = await import("../../dist/audit/read-only.js");
  const { Mirror } = await import("../../dist/mirror/mirror.js");
  await Mirror.use({ dir }, { mode: "verify" }, async (mirror) => {
    const records = new RecordsAsFound(mirror);
    const read = [...records.values()];
    source.put("/f/1", "revised");
    source.delete("/f/2");
    await sync({ dir });
    const changed = read.filter((resource) => records.changedMeanwhile(resource));
    expect(changed.map(({ url }) => url.slice(source.url.length))).toEqual(["/f/1", "/f/2"]);
  });
});

test("hold keeps writers out, and passes on how its command ended", async () => {
  const { dir } = await mirrored();
  await hold({ dir }, async ({ state }) => {
    expect(state).toBe(join(dir, ".rsmirror/state"));
    await expect(sync({ dir })).rejects.toMatchObject({ code: "locked" });
    expect(await audit({ dir, readOnly: true })).toMatchObject({ ok: true });
  });
  const ended = await rsmirror(["hold", dir, "--", "sh", "-c", 'echo "$RSMIRROR_STATE"; exit 7']);
  expect([ended.code, ended.stdout]).toEqual([7, `${dir}/.rsmirror/state\n`]);
  const absent = await rsmirror(["hold", dir, "--", join(dir, "absent")]);
  expect([absent.code, absent.stderr]).toEqual([1, expect.stringContaining("Cannot run")]);
  expect(await sync({ dir })).toMatchObject({ ok: true });
});
