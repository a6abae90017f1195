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
