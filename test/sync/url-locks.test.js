import { setImmediate as yieldToEvents } from "node:timers/promises";
import { expect, test } from "vitest";
import { UrlLocks } from "../../dist/sync/transfer/url-locks.js";

const task = { url: "http://example.org/a", claims: [] };

/** Three sources of one mirror that ask for the same URL, and which of them have got it. */
function line() {
  const mirror = {};
  const sources = [0, 1, 2].map(() => new UrlLocks(mirror));
  const locks = sources.map((source) => source.request(task));
  const got = [];
  for (const [n, { granted }] of locks.entries()) void Promise.resolve(granted).then(() => got.push(n));
  return { sources, locks, granted: () => yieldToEvents().then(() => [...got]) };
}

test("a URL passes to the next source when its task is committed or has failed, and only once", async () => {
  const { sources, locks, granted } = line();
  locks[0].submitted = true;
  sources[0].endWork(locks[0]);
  expect(await granted()).toEqual([0]);
  sources[0].release(locks[0]);
  sources[0].release(locks[0]);
  expect(await granted()).toEqual([0, 1]);
  sources[1].endWork(locks[1]);
  expect(await granted()).toEqual([0, 1, 2]);
  sources[2].endWork(locks[2]);
  expect(sources[0].request(task).granted).toBeUndefined();
});

test("a source whose commits fail keeps no URL from the others", async () => {
  const { sources, locks, granted } = line();
  locks[0].submitted = true;
  sources[0].endWork(locks[0]);
  sources[1].abandon();
  sources[0].abandon();
  expect(await granted()).toEqual([0, 1]);
  locks[1].submitted = true;
  sources[1].endWork(locks[1]);
  expect(await granted()).toEqual([0, 1, 2]);
});
