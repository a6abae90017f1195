// Times are only ever checked from below, which holds however busy the machine is.
import { expect, onTestFinished, test, vi } from "vitest";
import { FetchError, statusError } from "../../dist/http/errors.js";
import { Host } from "../../dist/http/host.js";
import { clientFor, redirect } from "../support/client.js";
import { readTree, rsmirror, tempDir } from "../support/mirror.js";
import { PASS, Server } from "../support/server.js";
import { Source } from "../support/source.js";
import { urlset } from "../support/xml.js";

const files = (count, body = "x", prefix = "/f") =>
  Object.fromEntries(Array.from({ length: count }, (_, n) => [`${prefix}${String(n).padStart(7, "0")}`, body]));

/** The times at which resources are asked for. */
function arrivals(server) {
  const times = [];
  server.http.prependListener("request", ({ url }) => url.startsWith("/f") && times.push(performance.now()));
  return times;
}

const SERVER_CLOCK = "Sun, 06 Nov 1994 08:49:37 GMT";

test("429 and 503 pause the host for as long as Retry-After says, in seconds or as a date", async () => {
  const forms = [{ "retry-after": "1" }, { date: SERVER_CLOCK, "retry-after": "Sun, 06 Nov 1994 08:49:38 GMT" }];
  const cases = [429, 503].flatMap((status) => forms.map((headers) => ({ status, headers })));
  await Promise.all(
    cases.map(async (answer) => {
      const server = await Server.start();
      server.routes = new Map(Object.entries({ "/f1": "1", "/f2": "2" }));
      server.failNext("/f1", answer);
      const times = arrivals(server);
      const client = clientFor(server.url);
      await expect(client.fetch(`${server.url}/f1`, (get) => get(() => undefined), 0)).rejects.toThrow(
        `HTTP ${answer.status}`,
      );
      server.failNext("/f2", answer);
      expect(await client.text(`${server.url}/f2`)).toBe("2");
      expect(Math.min(times[1] - times[0], times[2] - times[1])).toBeGreaterThan(990);
    }),
  );
});

test.each([
  ["Sunday, 06-Nov-94 08:49:47 GMT", 10_000],
  ["Sun Nov  6 08:49:47 1994", 10_000],
  ["Sun, 06 Nov 1994 08:00:00 GMT", 0],
  ["soon", undefined],
])("Retry-After: %s is read alike in any time zone", (value, wait) => {
  vi.stubEnv("TZ", "Asia/Tokyo");
  onTestFinished(() => vi.unstubAllEnvs());
  expect(statusError(503, { date: SERVER_CLOCK, "retry-after": value }).details.retryAfter).toBe(wait);
});

test("a pause of hours ends the use of that host for this run, and of no other", async () => {
  const [busy, other] = [await Server.start(), await Server.start()];
  busy.routes.set("/a", { status: 429, headers: { "retry-after": "7200" } });
  other.routes.set("/a", "a");
  const client = clientFor(busy.url);
  await expect(client.text(`${busy.url}/a`)).rejects.toMatchObject({ code: "http-429" });
  await expect(client.text(`${busy.url}/b`)).rejects.toMatchObject({ code: "host-down" });
  expect([await client.text(`${other.url}/a`), busy.takePaths()]).toEqual(["a", ["/a"]]);
});

test("retries are as many as asked for, with growing pauses, and only where they may help", async () => {
  const server = await Server.start();
  server.routes.set("/f", { status: 500 });
  const times = arrivals(server);
  const client = clientFor(server.url, { retries: 2 });
  for (const path of ["/f", "/missing"]) await expect(client.text(server.url + path)).rejects.toThrow("HTTP");
  expect(server.takePaths()).toEqual(["/f", "/f", "/f", "/missing"]);
  expect(times[1] - times[0]).toBeGreaterThan(180);
  expect(times[2] - times[1]).toBeGreaterThan(370);
});

test("a host under strain gets half as many requests at once, and all again as it recovers", () => {
  vi.useFakeTimers({ toFake: ["performance"] });
  onTestFinished(() => vi.useRealTimers());
  const host = new Host("h", { concurrency: 8 });
  const seen = [];
  for (const wait of [0, 10, 1500, 1500, 1500]) {
    vi.advanceTimersByTime(wait);
    host.failed(statusError(503, {}), false);
    seen.push(host.limit.concurrency);
  }
  expect(seen).toEqual([4, 4, 2, 1, 1]);
  for (let count = 0; count < 100; count++) host.answered();
  expect([host.limit.concurrency, host.down]).toEqual([8, undefined]);
});

test.each([
  ["unreachable", 0, 8],
  ["overloaded", 0, 500],
  ["overloaded", 60_000, 8],
])("a host that is %s, failing every %i ms, is given up after %i requests", (symptom, interval, expected) => {
  vi.useFakeTimers({ toFake: ["performance"] });
  onTestFinished(() => vi.useRealTimers());
  const host = new Host("h", { concurrency: 8 });
  let count = 0;
  for (; !host.down && count < 1000; count++) {
    vi.advanceTimersByTime(interval);
    host.failed(new FetchError("any", "any", { symptom }), true);
  }
  expect(count).toBe(expected);
});

test("a long run of broken resources does not shut out those behind it", async () => {
  const server = await Server.start();
  server.lookUp = (path) => (path === "/fine" ? "fine" : { status: 502 });
  const client = clientFor(server.url, { retries: 0 });
  const outcomes = await Promise.allSettled(
    [...Object.keys(files(60)), "/fine"].map((path) => client.text(server.url + path)),
  );
  expect(outcomes.at(-1).value).toBe("fine");
});

test("a dead host behind redirects is given up, and the one that redirects is not", async () => {
  const [server, dead] = [await Server.start(), await Server.start("127.0.0.2")];
  await dead.close();
  server.lookUp = (path) => (path === "/fine" ? "fine" : redirect(dead.url + path));
  const client = clientFor(server.url, { retries: 0, concurrency: 1, allowHosts: ["127.0.0.2"] });
  const outcomes = await Promise.allSettled(
    [...Object.keys(files(10)), "/fine"].map((path) => client.text(server.url + path)),
  );
  const expected = [...Array(8).fill("unreachable"), "host-down", "host-down", "fine"];
  expect(outcomes.map(({ value, reason }) => value ?? reason.code)).toEqual(expected);
});

test("--concurrency is reached and not passed", async () => {
  const source = await Source.of(files(12));
  const waiting = [];
  let most = 0;
  for (const path of source.resources.keys()) {
    source.hooks.set(path, (_, response) => {
      most = Math.max(most, waiting.push(response));
      // A fourth would have time to arrive.
      if (waiting.length === 3) setTimeout(() => waiting.splice(0).map((held) => held.end("x")), 30);
    });
  }
  expect((await rsmirror(["sync", source.url, tempDir(), "--concurrency", "3"])).code).toBe(0);
  expect(most).toBe(3);
});

test.each([
  [["--rate", "20"], 12, 1],
  [["--bandwidth", "400k"], 4, 100_000],
  [["--bandwidth", "20k"], 20, 1000],
])("%j holds back %i files of %i bytes", async (option, count, size) => {
  const source = await Source.of(files(count, "x".repeat(size)));
  let first;
  source.http.once("request", () => {
    first = performance.now();
  });
  const dir = tempDir();
  expect((await rsmirror(["sync", source.url, dir, ...option])).code).toBe(0);
  expect(performance.now() - first).toBeGreaterThan(option[0] === "--rate" ? (source.requests.length - 2) * 50 : 900);
  expect(readTree(dir)).toEqual(source.files());
});

test("the pauses that --bandwidth makes do not count as a stall", async () => {
  const server = await Server.start();
  server.routes.set("/a", "x".repeat(100_000));
  const client = clientFor(server.url, { bandwidth: 40_000, timeout: 1000, retries: 0 });
  expect(await client.text(`${server.url}/a`)).toHaveLength(100_000);
});

test("a crawl delay spaces the requests to its host, unless the user gave a rate", async () => {
  const server = await Server.start();
  server.routes.set("/f", "x");
  const client = clientFor(server.url);
  expect(client.setCrawlDelay(`${server.url}/robots.txt`, 100)).toBe(true);
  const started = performance.now();
  await Promise.all([1, 2, 3, 4].map(() => client.text(`${server.url}/f`)));
  expect(performance.now() - started).toBeGreaterThan(299);
  const rated = clientFor(server.url, { rate: 1000 });
  expect(rated.setCrawlDelay(server.url, 3_600_000)).toBe(false);
  expect(await Promise.all([1, 2].map(() => rated.text(`${server.url}/f`)))).toEqual(["x", "x"]);
});

test("a host that keeps hundreds of files waiting holds up none of the next host", async () => {
  const [slow, next] = [await Source.of(files(300)), await Source.of(files(20), {}, "127.0.0.2")];
  const entries = [slow, next].flatMap((source) => [...source.resources].map((file) => source.entry(...file)));
  slow.routes.set("/list.xml", urlset({ capability: "resourcelist" }, entries));
  const allAsked = new Promise((resolve) => next.http.on("request", () => next.requests.length === 20 && resolve()));
  for (const path of slow.resources.keys()) slow.hooks.set(path, () => allAsked.then(() => PASS));
  const dir = tempDir();
  const { code } = await rsmirror(["sync", `${slow.url}/list.xml`, dir, "--allow-host", "127.0.0.2"]);
  expect([code, readTree(dir)]).toEqual([0, { ...slow.files(), ...next.files() }]);
});
