import { cpSync, existsSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { audit, exportMirror, history, status, sync } from "../../dist/index.js";
import { moment, readBag, threeNights } from "../preserve/support.js";
import { canInject, countCalls, runWithFault } from "../support/crash.js";
import { collect, readTree, tempDir } from "../support/mirror.js";
import { rounds, SOAK_TIMEOUT, seeded, tally } from "../support/soak.js";
import { mirrored } from "../support/sync.js";

const options = { timeout: SOAK_TIMEOUT };

/** Kills the command at each of its renames, and at some of its other calls. `reset` comes before each run. */
async function killed(args, dir, reset, verify) {
  reset();
  const { code, stderr } = await runWithFault(args, dir, { call: "any", at: 0 });
  expect(code, stderr).toBe(0);
  await verify("not killed");
  const random = seeded(args[0]);
  const points = Array.from({ length: countCalls(stderr, "rename") }, (_, n) => ["rename", n + 1]);
  for (let round = 0; round < rounds(2); round++) {
    const call = ["sync", "write"][round % 2];
    points.push([call, 1 + random(countCalls(stderr, call))]);
  }
  for (const [call, at] of points) {
    reset();
    const { signal } = await runWithFault(args, dir, { call, at });
    if (call === "rename") expect(signal).toBe("SIGKILL");
    await verify(`killed at ${call} ${at}`);
    if (signal === "SIGKILL") tally("kills");
  }
}

function copyOf(template) {
  const dir = join(tempDir(), "mirror");
  const reset = () => {
    rmSync(dir, { recursive: true, force: true });
    cpSync(template, dir, { recursive: true, preserveTimestamps: true });
  };
  return { dir, reset };
}

async function expectExport(dir, { at, files }, note) {
  const out = tempDir();
  expect((await exportMirror({ dir, out, at })).failures, note).toEqual([]);
  expect(readTree(out), note).toEqual(files);
}

test.skipIf(!canInject)("kill -9 in a sync loses no kept version, and records each once", options, async () => {
  const { dir: template, source } = await mirrored({ "/a": "a1", "/b": "b1" }, {}, { keepVersions: "forever" });
  const night = { at: await moment(), files: source.files() };
  source.put("/a", "a2");
  source.delete("/b");
  const { dir, reset } = copyOf(template);
  await killed(["sync", dir, "--keep-trash", "0"], dir, reset, async (note) => {
    await expectExport(dir, night, `${note}, at once`);
    expect((await sync({ dir, keepTrash: 0 })).ok, note).toBe(true);
    await expectExport(dir, night, note);
    expect(await status({ dir }), note).toMatchObject({ versions: { files: 2, bytes: 4 }, trash: { files: 0 } });
    rmSync(join(dir, ".rsmirror/state"), { recursive: true });
    await sync({ dir, keepTrash: 0 });
    const events = await collect(history({ dir, url: `${source.url}/a` }));
    expect(
      events.map(({ location }) => readFileSync(join(dir, location), "utf8")),
      note,
    ).toEqual(["a1", "a2"]);
  });
});

test.skipIf(!canInject)("kill -9 while versions are let go leaves the record true", options, async () => {
  const { dir: template, nights } = await threeNights();
  const { dir, reset } = copyOf(template);
  const args = ["sync", dir, "--keep-versions", "0"];
  await killed(args, dir, reset, async (note) => {
    expect((await audit({ dir, offline: true })).findings, note).toEqual([]);
    await sync({ dir, keepVersions: 0 });
    expect(await status({ dir }), note).toMatchObject({ versions: { files: 0 }, trash: { files: 3 } });
    await expectExport(dir, nights[0], note);
  });
});

test.skipIf(!canInject)(
  "kill -9 in an export leaves whole files and no false bag, and it resumes",
  options,
  async () => {
    const { dir, nights } = await threeNights();
    const [{ at, files }] = nights;
    const out = join(tempDir(), "bag");
    const reset = () => rmSync(out, { recursive: true, force: true });
    await killed(["export", dir, out, "--format", "bagit", "--at", at], out, reset, async (note) => {
      const there = existsSync(join(out, "data")) ? readTree(join(out, "data")) : {};
      expect(files, note).toMatchObject(there);
      if (existsSync(join(out, "bagit.txt"))) expect(readBag(out), note).toEqual(files);
      expect(await exportMirror({ dir, out, format: "bagit", at }), note).toMatchObject({
        ok: true,
        resumed: Object.keys(there).length,
      });
      expect([readBag(out), existsSync(join(out, ".rsmirror"))], note).toEqual([files, false]);
    });
  },
);

test.skipIf(!canInject).each([
  ["ENOSPC", "disk-full"],
  ["EIO", "export-failed"],
])("%s at the destination ends an export, and is not taken for damage", async (error, fault) => {
  const { dir, source } = await mirrored({ "/a": "a1", "/b": "b1" });
  const out = tempDir();
  const { stderr } = await runWithFault(["export", dir, out], out, { call: "any", at: 0 });
  rmSync(out, { recursive: true });
  const { code, json } = await runWithFault(["export", dir, out], out, {
    call: "write",
    at: countCalls(stderr, "write"),
    error,
  });
  expect([code, json.error.code]).toEqual([1, fault]);
  expect((await exportMirror({ dir, out })).ok).toBe(true);
  expect(readTree(out)).toEqual(source.files());
});
