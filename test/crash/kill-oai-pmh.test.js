import { rmSync } from "node:fs";
import { expect, test } from "vitest";
import { audit, log } from "../../dist/index.js";
import { cursorOf, mirrorFor, Provider } from "../oai-pmh/support.js";
import { canInject, runWithFault } from "../support/crash.js";
import { collect, rsmirror } from "../support/mirror.js";
import { rounds, SOAK_TIMEOUT, seeded, tally } from "../support/soak.js";

test("kill -9 in a harvest costs at most the pages that were under way", async () => {
  const { provider, dir, run, held } = mirrorFor(await Provider.of(100, { order: "id" }));
  const running = rsmirror(["sync", provider.base, dir]);
  provider.before = (query) => void (cursorOf(query) === 70 && running.child.kill("SIGKILL"));
  expect((await running).signal).toBe("SIGKILL");
  provider.before = () => undefined;
  expect([(await run()).ok, held()]).toEqual([true, provider.titles()]);
  expect(provider.sent).toBeLessThanOrEqual(40);
});

test.skipIf(!canInject)("after kill -9 at any call, a harvest is finished", { timeout: SOAK_TIMEOUT }, async () => {
  const { provider, dir, run, held } = mirrorFor(await Provider.of(35, { granularity: "days", order: "id" }));
  const args = ["sync", provider.base, dir];
  const random = seeded("OAI-PMH kills");
  const { stderr } = await runWithFault(args, dir, { call: "any", at: 0 });
  let kills = 0;
  for (let round = 0; round < rounds(4); round++) {
    const call = ["rename", "sync", "write"][round % 3];
    const at = 1 + random(stderr.split(`call ${call}\n`).length - 1);
    const note = `killed at ${call} ${at}`;
    rmSync(dir, { recursive: true });
    provider.put(0, "before");
    const { signal } = await runWithFault(args, dir, { call, at });
    provider.put(0, "later on the same day");
    provider.epoch += random(2);
    expect([(await run()).ok, held()], note).toEqual([true, provider.titles()]);
    expect(await audit({ dir }), note).toMatchObject({ ok: true, found: 0 });
    expect(
      (await collect(log({ dir }))).filter(({ change }) => change === "created"),
      note,
    ).toHaveLength(35);
    if (signal !== "SIGKILL") continue;
    kills++;
    tally("OAI-PMH kills");
  }
  expect(kills).toBeGreaterThan(rounds(4) / 2);
});
