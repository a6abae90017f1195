import { expect, onTestFinished, test, vi } from "vitest";
import { Committer } from "../../dist/mirror/committer.js";
import { Mirror } from "../../dist/mirror/mirror.js";
import { FlushPace } from "../../dist/mirror/state/flush-pace.js";
import { tempDir } from "../support/mirror.js";

function paceAfter(...flushes) {
  const pace = new FlushPace();
  for (const [started, ended] of flushes) pace.flushed(started, ended);
  return pace;
}

test("after a quick flush, a group is full at 1,000 changes", () => {
  const pace = paceAfter([100, 110]);
  expect([pace.restLeft(110), pace.isFull(999, 110), pace.isFull(1000, 110)]).toEqual([0, false, true]);
});

test("after a slow flush, a group grows until the rest is over or it has 4,000 changes", () => {
  const pace = paceAfter([100, 130]);
  expect([pace.isFull(3999, 929), pace.isFull(4000, 929), pace.isFull(1000, 930)]).toEqual([false, true, true]);
});

test("the rests of several flushes add up, but to no more than two seconds", () => {
  expect(paceAfter([100, 120], [200, 220], [300, 300]).restLeft(300)).toBe(620);
  expect(paceAfter([0, 60_000], [60_000, 120_000]).restLeft(120_000)).toBe(2000);
});

/** A real mirror, on a clock that moves only as told, and by `flush` milliseconds at the end of each transaction. */
async function mirrorOnDisk(flush) {
  vi.useFakeTimers({ toFake: ["performance"] });
  onTestFinished(() => vi.useRealTimers());
  const mirror = await Mirror.open({ dir: tempDir() }, { mode: "write", create: true });
  onTestFinished(() => mirror.close());
  const { environment } = mirror.state;
  const { transactionSync } = environment;
  environment.transactionSync = (work) => {
    const result = transactionSync(work);
    vi.advanceTimersByTime(flush);
    return result;
  };
  return mirror;
}

test("the time of a transaction's own work is not taken for a slow disk", async () => {
  const { state } = await mirrorOnDisk(2);
  state.transaction(() => vi.advanceTimersByTime(500));
  expect(state.flushPace.restLeft()).toBe(0);
});

test.each([
  [2, 1000],
  [40, 4000],
])("where a flush takes %d ms, a commit begins at %d operations, and none is left out", async (flush, size) => {
  const mirror = await mirrorOnDisk(flush);
  const groups = new Map();
  const committer = new Committer(mirror, {
    committed: () => groups.set(performance.now(), (groups.get(performance.now()) ?? 0) + 1),
  });
  mirror.state.transaction(() => mirror.state.setCounter("run", 1));
  for (let n = 0; n < 4500; n++) committer.add([{ kind: "settle", url: `http://a/${n}`, source: 1 }], n);
  await committer.flush();
  expect([...groups.values()]).toEqual([size, 4500 - size]);
});
