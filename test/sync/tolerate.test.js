import { rmSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { audit, status } from "../../dist/index.js";
import { rsmirror, tempDir } from "../support/mirror.js";
import { Source } from "../support/source.js";
import { codes, mirrored, mirrorOf, numbered } from "../support/sync.js";

async function embargoed(tolerate, settings) {
  const source = await Source.of({ "/open": "open", "/thesis/1": "closed" }, settings);
  source.hooks.set("/thesis/1", { status: 403 });
  return mirrorOf(source, { tolerate });
}

test("a tolerated failure is neither failed nor missing, and shows with its date", async () => {
  const { source, dir, first, run } = await embargoed(["http-403:/thesis/**"]);
  const toleratedFailures = [{ url: `${source.url}/thesis/1`, code: "http-403", since: expect.stringMatching(/^20/) }];
  const accepted = { ok: true, failed: 0, tolerated: 1, toleratedFailures };
  expect(first).toMatchObject(accepted);
  expect(await run()).toMatchObject(accepted);
  for (const repair of [false, true]) expect(await audit({ dir, repair })).toMatchObject({ ...accepted, missing: 0 });
  const { since } = first.toleratedFailures[0];
  expect(await status({ dir })).toMatchObject({
    pending: 0,
    tolerated: 1,
    sources: [{ tolerated: 1, toleratedSince: since }],
  });
  expect(await run({ tolerate: [] })).toMatchObject({ ok: false, failed: 1, tolerated: 0 });
});

test.each(["http-404", "http-403:/other/**"])("%s does not cover another failure", async (rule) => {
  expect((await embargoed([rule])).first).toMatchObject({ ok: false, failed: 1, tolerated: 0 });
});

test.each([[["resourcelist"]], [["resourcelist", "changelist"]]])(
  "it is tried less and less often, and at each baseline (%s)",
  async (capabilities) => {
    const { source, run } = await embargoed(["http-403"], { capabilities });
    const tried = [];
    for (let night = 2; night <= 9; night++) {
      await run();
      if (source.takeDownloads().length > 0) tried.push(night);
    }
    expect(tried).toEqual([2, 4, 8]);
    source.hooks.clear();
    expect(await run({ baseline: true })).toMatchObject({ ok: true, created: 1, tolerated: 0 });
  },
);

test("a dry run foresees a request only when the real run makes it", async () => {
  const { source, run } = await embargoed(["http-403"]);
  const foreseen = [];
  for (const baseline of [false, false, false, true, false]) {
    const { planned } = await run({ baseline, dryRun: true });
    await run({ baseline });
    expect(source.takeDownloads().length > 0).toBe(planned.length > 0);
    foreseen.push(planned.length);
  }
  expect(foreseen).toEqual([1, 0, 1, 1, 0]);
});

test("a list is never covered", async () => {
  const { source, run } = await embargoed(["http-403"]);
  source.hooks.set("/changelist.xml", { status: 403 });
  await expect(run()).rejects.toMatchObject({ code: "http-403" });
});

test("damage on our disk is never covered, and a repair that has failed is not advised again", async () => {
  const { source, dir, run } = await mirrored({ "/a": "a" }, {}, { tolerate: ["http-403"] });
  rmSync(join(dir, source.folder, "a"));
  source.hooks.set("/a", { status: 403 });
  const { code, stdout } = await rsmirror(["audit", dir, "--repair"]);
  expect([code, stdout]).toEqual([3, expect.not.stringContaining("To repair:")]);
  expect(await run()).toMatchObject({ ok: false, failed: 1, tolerated: 0 });
});

test("a run in which every held resource is refused is an outage", async () => {
  const { source, run } = await mirrored(numbered(11), {}, { tolerate: ["http-403"] });
  for (const path of Object.keys(numbered(11))) {
    source.put(path, `new ${path}`);
    source.hooks.set(path, { status: 403 });
  }
  for (const _ of [1, 2, 3])
    expect(await run()).toMatchObject({ ok: false, failed: 11, warnings: [{ code: "all-refused" }] });
});

test("a failure that keeps recurring suggests the option, and a wrong code is a usage error", async () => {
  const { source, run } = await embargoed();
  expect(codes((await run()).warnings)).toEqual([]);
  const rule = `http-403:${source.url}/thesis/1`;
  expect((await run()).warnings).toMatchObject([{ message: expect.stringContaining(`--tolerate ${rule}`) }]);
  expect(await run({ tolerate: [rule] })).toMatchObject({ ok: true, tolerated: 1 });
  await expect(run({ tolerate: ["403"] })).rejects.toMatchObject({ code: "usage" });
});

test("a night does not advise repairing what its sync has just been refused", async () => {
  const { source, dir } = await mirrored({ "/a": "a" });
  source.put("/closed", "closed");
  source.hooks.set("/closed", { status: 403 });
  const { code, stdout } = await rsmirror(["nightly", dir, "--reports", tempDir()]);
  expect([code, stdout]).toEqual([3, expect.stringContaining("1 missing")]);
  expect(stdout).not.toContain("To repair");
});
