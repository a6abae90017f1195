import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { expect, onTestFinished, test, vi } from "vitest";
import { ProgressDisplay } from "../../dist/cli/progress.js";
import { Reporter } from "../../dist/core/reporter.js";
import { statusError } from "../../dist/http/errors.js";
import { Host } from "../../dist/http/host.js";
import { Spacing } from "../../dist/http/spacing.js";
import { Attempts } from "../../dist/http/throttle.js";
import { Waits } from "../../dist/http/waits.js";
import { sync } from "../../dist/index.js";
import { postWebhook } from "../../dist/nightly/webhook.js";
import { tempDir } from "../support/mirror.js";
import { Source } from "../support/source.js";

/** Runs a sync until it says what it waits for. */
async function firstWait(url, options) {
  const controller = new AbortController();
  let told;
  const onProgress = ({ kind, message }) => {
    if (kind !== "wait") return;
    told ??= message;
    controller.abort();
  };
  await expect(sync({ url, dir: tempDir(), signal: controller.signal, onProgress, ...options })).rejects.toThrow();
  return told;
}

test("a run says what it is waiting for", async () => {
  const sourceWith = async (answer) => {
    const source = await Source.of({ "/a": "abc" });
    source.hooks.set("/a", answer);
    return source.url;
  };
  const mute = createServer((socket) => socket.resume().on("error", () => {}));
  await once(mute.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => mute.close());
  const told = await Promise.all([
    firstWait(`https://127.0.0.1:${mute.address().port}/`),
    firstWait(await sourceWith(() => {})),
    firstWait(await sourceWith((_, response) => void response.write("a"))),
    firstWait(await sourceWith({ status: 429, headers: { "retry-after": "90" } })),
    firstWait(await sourceWith({ status: 429 })),
    firstWait(await sourceWith({ status: 500 }), { retries: 9 }),
    firstWait(await sourceWith("abc"), { rate: 0.1 }),
  ]);
  expect(told.map((text) => text.replace(/(http:\/\/)?127.0.0.1:\d+/, "HOST"))).toEqual([
    expect.stringMatching(/^Waiting for a secure connection to HOST: nothing for 5.0 s.*must begin with http:/),
    "Waiting for an answer from HOST/a: nothing for 5.0 s, and --timeout is 1 min 0 s",
    "Waiting for the rest of HOST/a: nothing for 5.0 s, and --timeout is 1 min 0 s",
    expect.stringMatching(/^Waiting 1 min \d+ s, as HOST asked for a pause/),
    expect.stringMatching(/^Waiting for HOST, which has refused requests for \d.\d s. The next try is in/),
    expect.stringMatching(/^Waiting \d.\d s to ask again for HOST\/a: HTTP 500/),
    "Keeping to one request every 10 s for HOST, by --rate or its Crawl-delay",
  ]);
});

test("so it does for a lock whose holder on another machine may be dead", async () => {
  const dir = tempDir();
  const { url } = await Source.of({ "/a": "a" });
  await sync({ url, dir });
  writeFileSync(`${dir}/.rsmirror/lock/0123.json`, JSON.stringify({ pid: 7, host: "far", kernel: "another" }));
  expect(await firstWait(url, { dir })).toMatch(/^Waiting up to 27 s to see whether process 7 on far/);
});

test("the wait for a webhook does not give away its URL", async () => {
  const server = await Source.of();
  server.hooks.set("/hooks/SECRET", () => {});
  const controller = new AbortController();
  const told = [];
  const onProgress = ({ message }) => told.push(message) && controller.abort();
  await expect(
    postWebhook(new URL(`${server.url}/hooks/SECRET`), {}, { onProgress }, controller.signal),
  ).rejects.toThrow();
  expect(told).toEqual(["Waiting for an answer from the webhook: nothing for 5.0 s, and --timeout is 1 min 0 s"]);
});

/** The lines for an hour in which `each` is called every second. */
function linesOfAnHour(host, each = () => {}) {
  const lines = [];
  let now = 0;
  onTestFinished(() => vi.restoreAllMocks());
  vi.spyOn(performance, "now").mockImplementation(() => now);
  const waits = new Waits(new Reporter(({ message }) => lines.push(message)), new Set(), 60_000);
  for (; now < 3_600_000; now += 1000) {
    each(now);
    waits.heldBack(host);
  }
  waits.close();
  return lines;
}

test("a wait that goes on is mentioned ever more rarely, but each long pause once", () => {
  expect(linesOfAnHour(new Host("h", { concurrency: 8 }, new Spacing(10_000)))).toHaveLength(16);
  const pausing = (seconds) => {
    const host = new Host("h", { concurrency: 8 });
    const refusal = statusError(429, { "retry-after": `${seconds}` });
    return linesOfAnHour(host, (now) => now % (seconds * 1000) === 0 && host.failed(refusal, false));
  };
  expect(pausing(5)).toHaveLength(16);
  expect(pausing(120)).toHaveLength(30);
});

test("a rate that was found is mentioned", () => {
  const host = new Host("h", { concurrency: 8 });
  const { throttle } = host;
  // A server that takes ten requests in each window of two seconds.
  const taken = [];
  for (let now = 0; now < 20_000; now += 5) {
    if (throttle.wait(now) > 0) continue;
    const [attempts, window] = [new Attempts(), Math.floor(now / 2000)];
    throttle.sent(attempts, now);
    taken[window] = (taken[window] ?? 0) + 1;
    if (taken[window] <= 10) throttle.accepted(attempts);
    throttle.ended(attempts, now);
    if (taken[window] > 10) throttle.refused(attempts, now, true, true);
    if (!throttle.state.hold && throttle.state.interval > 0) break;
  }
  expect(linesOfAnHour(host)[0]).toMatch(/^Keeping to about [45]\.\d requests a second, as h refuses more$/);
});

test.each([
  ["one large file", { done: 0, total: 1, bytes: 36e6, totalBytes: 40e6 }, "1.1 s"],
  ["a large file after small ones", { done: 9, total: 10, bytes: 4e6, totalBytes: 40e6 }, "1 min 21 s"],
  ["small files after a larger one", { done: 500, total: 5000, bytes: 900_000, totalBytes: 1e6 }, "1 min 27 s"],
])("the share that is done is right for %s", (_, figures, left) => {
  let now = 0;
  const lines = [];
  onTestFinished(() => vi.restoreAllMocks());
  vi.spyOn(performance, "now").mockImplementation(() => now);
  vi.spyOn(process.stderr, "write").mockImplementation((line) => lines.push(line));
  const display = new ProgressDisplay();
  display.show({ type: "progress", phase: "transfer", ...figures, done: 0, bytes: 0 });
  now = 10_000;
  display.show({ type: "progress", phase: "transfer", ...figures });
  expect(lines).toEqual([expect.stringContaining(`  ${left} left`)]);
});

test("a file whose length is not listed has the server's as its total", async () => {
  const source = await Source.of({ "/big": "x".repeat(400_000) }, { hash: null });
  const totals = new Set();
  const onProgress = ({ phase, done, totalBytes }) => phase === "transfer" && done === 0 && totals.add(totalBytes);
  await sync({ url: source.url, dir: tempDir(), bandwidth: 500_000, onProgress });
  expect([...totals]).toEqual([400_000]);
});
