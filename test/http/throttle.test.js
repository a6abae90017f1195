import { expect, test } from "vitest";
import { statusError } from "../../dist/http/errors.js";
import { Host } from "../../dist/http/host.js";
import { Attempts, Throttle } from "../../dist/http/throttle.js";
import { sync } from "../../dist/index.js";
import { clientFor, redirect } from "../support/client.js";
import { readTree, tempDir } from "../support/mirror.js";
import { Server } from "../support/server.js";
import { Source } from "../support/source.js";
import { fixedWindow, simulate, slidingWindow, tokenBucket } from "./limiters.js";

const run = (passes, settings) => simulate(Throttle, Attempts, passes, settings);

test.each([
  ["a window of a second", 20, () => fixedWindow(20, 1000, 300)],
  ["a window of a minute", 100 / 60, () => fixedWindow(100, 60_000)],
  ["a window that counts refusals", 5, () => slidingWindow(5, 1000, true)],
  ["a minute that counts refusals", 10 / 60, () => slidingWindow(10, 60_000, true)],
  ["a bucket", 10, () => tokenBucket(10, 50)],
  ["no burst", 3, () => tokenBucket(3, 1)],
  ["no burst and a long gap", 1 / 6, () => tokenBucket(1 / 6, 1)],
])("in simulated time, the rate of %s is found and kept to", (_, perSecond, limiter) => {
  for (const latency of [2, 150, 600]) {
    const { failed, refused, seconds } = run(limiter(), { count: 600, latency });
    expect(failed).toBe(0);
    expect(refused).toBeLessThan(perSecond < 1 ? 130 : 90);
    expect(seconds).toBeLessThan(1.7 * Math.max(600 / perSecond, (600 * latency) / 8000));
  }
});

test.each([
  ["an outage", (now, id) => id === 0 || now > 5000, 0, 15],
  [
    "every tenth request",
    (
      (count) => () =>
        ++count % 10 > 0
    )(0),
    0,
    40,
  ],
  ["one URL", (_, id) => id !== 50, 1, 20],
  ["every tenth URL", (_, id) => id % 10 !== 5, 100, 200],
  ["everything", (_, id) => id === 0, 1000, 130],
])("in simulated time, the refusal of %s leads to no crawl", (_, passes, failed, seconds) => {
  const outcome = run(passes, { count: 1000 });
  expect(outcome.failed).toBe(failed);
  expect(outcome.seconds).toBeLessThan(seconds);
});

test("in simulated time, URLs that a distant host always refuses do not slow the rest ever more", () => {
  for (const every of [3, 10]) {
    for (const latency of [30, 150, 400])
      expect(run((_, id) => id % every !== 1, { count: 500, latency }).seconds).toBeLessThan(
        latency < 400 ? 400 : 1500,
      );
  }
});

test.each([() => slidingWindow(10, 60_000, true), () => tokenBucket(1 / 6, 1), () => fixedWindow(2, 1000)])(
  "in simulated time, the last of a few requests under a low limit are not taken for broken (%#)",
  (limiter) => {
    for (const count of [5, 12, 30, 60])
      for (const latency of [5, 150]) expect(run(limiter(), { count, latency }).failed).toBe(0);
  },
);

test("a host that has outlasted our patience with 429 is given up at the next URL", () => {
  const host = new Host("h", { concurrency: 8 });
  const [first, error] = [new Attempts(), statusError(429, {})];
  expect(host.refused(error, first)).toBe(1);
  first.sentAt = performance.now() + 64_000;
  expect([host.refused(error, first), host.down]).toEqual([undefined, undefined]);
  host.refused(error, new Attempts());
  expect(host.down.code).toBe("host-down");
});

test.each([
  [429, {}, () => fixedWindow(15, 300)],
  [503, {}, () => tokenBucket(50, 1)],
  [429, { "retry-after": "1" }, () => fixedWindow(25, 1000)],
])("a sync finishes under %i %j without a retry", async (status, headers, limiter) => {
  const source = await Source.of(Object.fromEntries(Array.from({ length: 40 }, (_, n) => [`/f${n}`, `${n}`])));
  const [passes, lookUp] = [limiter(), source.lookUp.bind(source)];
  source.lookUp = (path) => (passes(performance.now()) ? lookUp(path) : { status, headers });
  const dir = tempDir();
  expect(await sync({ url: source.url, dir, retries: 0 })).toMatchObject({ ok: true, created: 40 });
  expect(readTree(dir)).toEqual(source.files());
});

test("a caller that allows no retry is not kept waiting", async () => {
  const server = await Server.start();
  server.routes.set("/a", { status: 429 });
  await expect(clientFor(server.url).fetch(`${server.url}/a`, (get) => get(() => undefined), 0)).rejects.toThrow("429");
  expect(server.takePaths()).toEqual(["/a"]);
});

test("a refusal behind a redirect is asked again there", async () => {
  const server = await Server.start();
  server.routes.set("/a", redirect("/b")).set("/b", "b");
  server.failNext("/b", { status: 429 }, 2);
  expect(await clientFor(server.url, { retries: 0 }).text(`${server.url}/a`)).toBe("b");
  expect(server.takePaths()).toEqual(["/a", "/b", "/b", "/b"]);
});
