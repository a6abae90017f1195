// A process that runs for months must keep nothing from the runs that have ended.

import { once } from "node:events";
import { readdirSync } from "node:fs";
import { request } from "node:http";
import { text } from "node:stream/consumers";
import { queryObjects } from "node:v8";
import { expect, test } from "vitest";
import { audit, serve, status, sync, trash } from "../../dist/index.js";
import { collect, tempDir } from "../support/mirror.js";
import { rounds, SOAK_TIMEOUT, tally } from "../support/soak.js";
import { Source } from "../support/source.js";

const WARM_UP = 3;
const RUNS = rounds(5);
/** Connections, timers and cached pages come and go. In a long run, even one object kept each time goes past this. */
const TOLERANCE = { objects: 200 + RUNS / 2, descriptors: 8 };

/** `queryObjects` collects the garbage first. */
const retained = () => ({ objects: queryObjects(Object), descriptors: readdirSync("/dev/fd").length });

/** Changes the Source, without its own history growing, before each call of `run`. */
async function expectNoGrowth(source, run) {
  let before;
  for (let round = -WARM_UP; round < RUNS; round++) {
    if (round === 0) before = retained();
    source.dropChanges();
    source.history.length = 0;
    source.takeRequests();
    source.put("/a", `version ${round}`);
    await run();
  }
  const after = retained();
  for (const what in TOLERANCE) expect(after[what] - before[what], what).toBeLessThan(TOLERANCE[what]);
  tally("syncs", RUNS);
}

test("syncs and audits in one process retain nothing", { timeout: SOAK_TIMEOUT }, async () => {
  const source = await Source.of({ "/a": "a", "/b": "b" });
  const dir = tempDir();
  await sync({ url: source.url, dir });
  await expectNoGrowth(source, async () => {
    expect(await sync({ dir })).toMatchObject({ ok: true, updated: 1 });
    expect(await audit({ dir })).toMatchObject({ ok: true, intact: 2 });
  });
});

test("serve retains nothing of the changes that it has followed", { timeout: SOAK_TIMEOUT }, async ({
  onTestFinished,
}) => {
  const source = await Source.of({ "/a": "a", "/b": "b" });
  const dir = tempDir();
  await sync({ url: source.url, dir });
  const server = await serve({ dir, listen: "0" });
  onTestFinished(() => server.close());
  // Not `fetch`, which keeps objects of its own from each request.
  const read = async (path, form) => {
    const post = { method: "POST", headers: { "content-type": "application/x-www-form-urlencoded" } };
    const sent = request(new URL(path, server.url), { agent: false, ...(form && post) }).end(form);
    return text((await once(sent, "response"))[0]);
  };
  await expectNoGrowth(source, async () => {
    const { seq } = await status({ dir });
    await read("collector", `feed=${source.url}`);
    while ((await status({ dir })).seq === seq) await new Promise((resolve) => setTimeout(resolve, 20));
    for (const path of ["", "metrics"]) await read(path);
    for (const [, list] of (await read("capabilitylist.xml")).matchAll(/<loc>(.*?)</g)) await read(list);
  });
  expect(await collect(trash({ dir, reason: "replaced" }))).toHaveLength(WARM_UP + RUNS);
});
