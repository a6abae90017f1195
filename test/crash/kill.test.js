import { describe, expect, test } from "vitest";
import { status } from "../../dist/index.js";
import { canInject, countCalls, runWithFault, SCENARIOS, stage } from "../support/crash.js";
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
      const calls = countCalls(stderr, call);
      const at = 1 + random(calls);
      scene.reset();
      const { signal } = await runWithFault(scene.args, scene.dir, { call, at });
      if (signal === "SIGKILL") kills++;
      // The run that picks up the pieces may be killed as well.
      if (round % 2) {
        const again = await runWithFault(scene.args, scene.dir, { call: "any", at: 1 + random(30) });
        expect(again.signal === "SIGKILL" || again.code === 0, again.stderr).toBe(true);
      }
      await scene.verify(`killed at ${call} ${at}`);
      if (signal === "SIGKILL") tally("kills");
    }
    expect(kills).toBeGreaterThan(rounds(3) / 2);
  });

  test("a moment after a request", options, async () => {
    const scene = await stage(name, 90);
    const random = seeded(name);
    scene.reset();
    scene.source.takeRequests();
    expect((await rsmirror(scene.args)).code).toBe(0);
    const requests = scene.source.takeRequests().length;
    const handle = scene.source.handle.bind(scene.source);
    for (let round = 0; round < rounds(1); round++) {
      const [request, delay] = [1 + random(requests - 1), random(40)];
      scene.reset();
      const running = rsmirror(scene.args);
      let count = 0;
      scene.source.handle = (...exchange) => {
        if (++count === request) setTimeout(() => running.child.kill("SIGKILL"), delay);
        // The last request is never answered, so that the run cannot end before the kill.
        if (count < requests) return handle(...exchange);
      };
      const { signal } = await running;
      scene.source.handle = handle;
      const note = `killed ${delay} ms after request ${request} of ${requests}`;
      expect(signal, note).toBe("SIGKILL");
      await scene.verify(note);
      tally("kills");
    }
  });
});

test.skipIf(!canInject).each([
  ["with", true],
  ["without", false],
])("a kill at each link and rename of an update loses no version, %s hard links", async (_, hardLinks) => {
  const scene = await stage("incremental", 2);
  scene.reset();
  const { stderr } = await runWithFault(scene.args, scene.dir, { call: "any", at: 0, hardLinks });
  expect(countCalls(stderr, "link")).toBe(hardLinks ? 1 : 0);
  await scene.verify("not killed");
  for (const call of ["link", "rename"]) {
    for (let at = 1; at <= countCalls(stderr, call); at++) {
      scene.reset();
      expect((await runWithFault(scene.args, scene.dir, { call, at, hardLinks })).signal).toBe("SIGKILL");
      await scene.verify(`killed at ${call} ${at}`);
    }
  }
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
