import { setImmediate as yieldToEvents } from "node:timers/promises";
import { expect, onTestFinished, test, vi } from "vitest";
import { inParallel } from "../../dist/core/parallel.js";
import { GROUP } from "../../dist/http/backpressure.js";
import { clientFor } from "../support/client.js";
import { Server } from "../support/server.js";

const [CONCURRENCY, WIDTH] = [4, 512];

/** Begins `count` fetches as a transfer does, with the clock stopped. None is answered until `answer` is called. */
async function fetching(count) {
  const server = await Server.start();
  let answer;
  const answered = new Promise((resolve) => (answer = resolve));
  server.routes.set("/f", () => answered.then(() => "x"));
  const client = clientFor(server.url, { concurrency: CONCURRENCY });
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] });
  onTestFinished(() => vi.useRealTimers());
  const seen = { begun: 0, ended: 0, most: 0 };
  const work = async () => {
    seen.most = Math.max(seen.most, ++seen.begun - seen.ended);
    await client.text(`${server.url}/f`);
    seen.ended++;
  };
  const done = inParallel(Array.from({ length: count }), WIDTH, work, { pause: () => client.backpressure.wait() });
  await yieldToEvents();
  return { seen, done, answer };
}

test("fetches are begun at most two groups ahead of a host that answers", async () => {
  const { seen, done, answer } = await fetching(600);
  answer();
  await done;
  expect(seen.ended).toBe(600);
  expect(seen.most).toBeGreaterThanOrEqual(2 * GROUP.fetches);
  expect(seen.most).toBeLessThanOrEqual(2 * GROUP.fetches + 2 * CONCURRENCY);
});

test("while a host is silent, one more group is begun after each wait, until the window is full", async () => {
  const { seen, done, answer } = await fetching(600);
  expect(seen.begun).toBe(2 * GROUP.fetches);
  await vi.advanceTimersByTimeAsync(GROUP.milliseconds);
  expect(seen.begun).toBe(3 * GROUP.fetches);
  await vi.advanceTimersByTimeAsync(20 * GROUP.milliseconds);
  expect(seen.begun).toBe(WIDTH);
  answer();
  await done;
  expect(seen.ended).toBe(600);
});
