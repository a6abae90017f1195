import { setImmediate as yieldToEvents } from "node:timers/promises";
import { expect, test } from "vitest";
import { Semaphore } from "../../dist/http/semaphore.js";

test("turns are given in order, and a new limit holds from the next turn on", async () => {
  const semaphore = new Semaphore(2);
  let admitted = "";
  for (const name of "abcdef") void semaphore.acquire().then(() => (admitted += name));
  const after = async (step) => {
    step();
    await yieldToEvents();
    return [admitted, semaphore.demand];
  };
  expect(await after(() => {})).toEqual(["ab", 6]);
  expect(await after(() => semaphore.release())).toEqual(["abc", 5]);
  expect(await after(() => (semaphore.concurrency = 1))).toEqual(["abc", 5]);
  expect(await after(() => semaphore.release())).toEqual(["abc", 4]);
  expect(await after(() => (semaphore.concurrency = 3))).toEqual(["abcde", 4]);
});

test("those who wait for a short queue get their turns in order, and the queue never runs dry before", async () => {
  const semaphore = new Semaphore(4);
  const admitted = [];
  const demands = [];
  const all = Array.from({ length: 300 }, async (_, n) => {
    const backlog = semaphore.backlog();
    if (backlog) await backlog;
    await semaphore.acquire();
    admitted.push(n);
    await yieldToEvents();
    demands.push(semaphore.demand);
    semaphore.release();
  });
  await Promise.all(all);
  expect(admitted).toEqual([...all.keys()]);
  expect(Math.max(...demands)).toBeLessThan(100);
  expect(Math.min(...demands.slice(0, 290))).toBeGreaterThan(4);
});

test("nobody is left waiting for a short queue if those ahead take no turn", async () => {
  const semaphore = new Semaphore(1);
  while (!semaphore.backlog()) void semaphore.acquire();
  let passed = 0;
  for (let n = 0; n < 5000; n++) void semaphore.backlog().then(() => passed++);
  await yieldToEvents();
  expect(passed).toBe(0);
  while (semaphore.demand > 0) semaphore.release();
  await yieldToEvents();
  expect([passed, semaphore.backlog()]).toEqual([5000, undefined]);
});
