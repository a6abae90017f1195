import { describe, expect, test } from "vitest";
import { status } from "../../dist/index.js";
import { canInject, runWithFault, SCENARIOS, stage } from "../support/crash.js";
import { rsmirror } from "../support/mirror.js";
import { PASS } from "../support/server.js";
import { rounds, SOAK_TIMEOUT, seeded, tally } from "../support/soak.js";

const options = { timeout: SOAK_TIMEOUT };

describe.each(Object.keys(SCENARIOS))("kill -9 in a %s run", (name) => {
  test.skipIf(!canInject)("just before a write, sync or rename", options, async () => {
    const scene = await stage(name, 24);
    const random = seeded(name);
    scene.reset();
    const { stderr } = await runWithFault(scene.args, scene.dir, { call: "any", at: 0 });
    let kills = 0;
    for (let round = 0; round < rounds(3); round++) {
      const call = ["rename", "sync", "write"][round % 3];
      const calls = stderr.split(`call ${call}\n`).length - 1;
      const at = 1 + random(calls);
      scene.reset();
      const { signal } = await runWithFault(scene.args, scene.dir, { call, at });
      if (signal === "SIGKILL") kills++;
      // The run that picks up the pieces may be killed as well.
      if (round % 2) await runWithFault(scene.args, scene.dir, { call: "any", at: 1 + random(30) });
      await scene.verify(`killed at ${call} ${at}`);
      if (signal === "SIGKILL") tally("kills");
    }
    expect(kills).toBeGreaterThan(rounds(3) / 2);
  });

  test("a moment after a request", options, async () => {
    const scene = await stage(name, 90);
    const random = seeded(name);
    let onRequest;
    scene.source.http.on("request", () => onRequest?.());
    for (let round = 0; round < rounds(1); round++) {
      const [request, delay] = [1 + random(50), random(40)];
      scene.reset();
      const running = rsmirror(scene.args);
      let count = 0;
      onRequest = () => ++count === request && setTimeout(() => running.child.kill("SIGKILL"), delay);
      const { signal } = await running;
      onRequest = undefined;
      await scene.verify(`killed ${delay} ms after request ${request}`);
      if (signal === "SIGKILL") tally("kills");
    }
  });
});

test.each([
  ["SIGINT", 130],
  ["SIGTERM", 143],
])("%s ends a run with %i, and progress is kept", async (signal, code) => {
  const scene = await stage("baseline", 12);
  const running = rsmirror([...scene.args, "--concurrency", "1"]);
  let count = 0;
  for (const path of scene.source.resources.keys()) {
    scene.source.failNext(path, () => (++count === 12 ? void running.child.kill(signal) : PASS));
  }
  expect((await running).code).toBe(code);
  expect((await status({ dir: scene.dir })).files).toBe(11);
  await scene.verify(signal);
});
