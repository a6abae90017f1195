import { randomBytes } from "node:crypto";
import { existsSync, readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test, vi } from "vitest";
import { sync } from "../../dist/index.js";
import { DumpSource } from "../support/dump-source.js";
import { rsmirror, tempDir } from "../support/mirror.js";
import { md5 } from "../support/xml.js";

const SIZE = 12_000_000;
const TEXT = randomBytes(SIZE / 2).toString("hex");
const WHOLE = Buffer.from(TEXT);
const OTHER = Buffer.from(randomBytes(SIZE / 2).toString("hex"));
/** How much the first response brings before it waits. */
const HEAD = 300_000;

const honest = (start, end, whole = WHOLE) => ({
  status: 206,
  headers: { "content-range": `bytes ${start}-${end - 1}/${whole.length}` },
  body: whole.subarray(start, end),
});
const withHeaders = (answer, headers) => ({ ...answer, headers: { ...answer.headers, ...headers } });
const refusal = (status) => () => ({ status, body: Buffer.alloc(0) });

/** Answers whose headers give them away. */
const REFUSED = {
  "the whole": () => ({ status: 200, body: WHOLE }),
  "a part as the whole": (start, end) => ({ status: 200, body: WHOLE.subarray(start, end) }),
  "another start": (start, end) => honest(start - 1000, end),
  "another total": (start, end) => honest(start, end, Buffer.concat([OTHER, OTHER])),
  "another ETag": (start, end) => withHeaders(honest(start, end, OTHER), { etag: '"other"' }),
  "a Content-Encoding": (start, end) => withHeaders(honest(start, end, OTHER), { "content-encoding": "gzip" }),
  416: refusal(416),
  429: refusal(429),
  503: refusal(503),
};

/**
 * Serves /large. The first response waits after `HEAD` bytes, so that it is slow on any machine, until `release` is
 * called or `after` requests for a range have ended. `answer` may return nothing to stay silent, or add `stop`.
 */
async function serve({ hash = "md5", answer = honest, after = 1, headers: own } = {}) {
  const source = await DumpSource.of({ "/large": TEXT }, { hash });
  const seen = { wholes: 0, ranges: [], resumed: [], open: 0, most: 0, ended: 0 };
  let release;
  const released = new Promise((resolve) => {
    release = resolve;
  });
  const common = own ?? { etag: '"one"', "accept-ranges": "bytes" };
  source.hooks.set("/large", (request, response) => {
    const [, first, last] = /^bytes=(\d+)-(\d*)$/.exec(request.headers.range ?? "") ?? [];
    const start = Number(first);
    if (first === undefined) {
      response.writeHead(200, { ...common, "content-length": SIZE });
      response.write(WHOLE.subarray(0, HEAD));
      seen.wholes++;
      released.then(() => response.end(WHOLE.subarray(HEAD)));
      return;
    }
    const end = last ? Number(last) + 1 : SIZE;
    (last ? seen.ranges : seen.resumed).push([start, end]);
    seen.most = Math.max(seen.most, ++seen.open);
    response.on("close", () => {
      seen.open--;
      if (++seen.ended >= after) release();
    });
    const { status, headers, body, stop } = (last ? answer(start, end, WHOLE, seen) : honest(start, end)) ?? {};
    if (!status) return;
    response.writeHead(status, { ...common, "content-length": body.length, ...headers });
    if (stop) response.write(body.subarray(0, 500_000), () => stop === "break" && response.socket.end());
    else response.end(body);
  });
  const dir = tempDir();
  const partial = join(dir, ".rsmirror/partial");
  const parts = () =>
    (existsSync(partial) ? readdirSync(partial, { recursive: true }) : []).map(
      (name) => statSync(join(partial, name)).size,
    );
  const expectRight = async (running) => {
    expect(await running).toMatchObject({ ok: true, failures: [] });
    expect(md5(readFileSync(join(dir, source.folder, "large")))).toBe(md5(WHOLE));
    expect(parts()).toEqual([]);
  };
  const run = (options) => sync({ url: source.url, dir, retries: 0, ...options });
  return { source, dir, seen, release, parts, run, expectRight };
}

test.each(["md5", null])("a slow file comes in ranges, with hash %s, and progress only grows", async (hash) => {
  const { seen, run, expectRight } = await serve({ hash, after: 4 });
  const bytes = [];
  const onProgress = (event) => event.phase === "transfer" && event.bytes !== undefined && bytes.push(event.bytes);
  await expectRight(run({ onProgress }));
  expect(seen).toMatchObject({ wholes: 1, resumed: [] });
  expect(seen.ranges.length).toBeGreaterThanOrEqual(4);
  expect(bytes).toEqual(bytes.toSorted((a, b) => a - b));
  expect(bytes.at(-1)).toBe(SIZE);
});

test("ranges keep within the concurrency, and carry the credentials", async () => {
  const { source, seen, run, expectRight } = await serve({ after: 4 });
  await expectRight(run({ concurrency: 2, headers: { authorization: "Bearer secret" } }));
  expect(seen.ranges.length).toBeGreaterThanOrEqual(4);
  expect(seen.most).toBeLessThanOrEqual(2);
  expect(new Set(source.requests.map(({ headers }) => headers.authorization))).toEqual(new Set(["Bearer secret"]));
});

test.each(Object.keys(REFUSED))("the first connection carries on when a range is answered with %s", async (name) => {
  const { seen, run, expectRight } = await serve({ hash: null, answer: REFUSED[name] });
  await expectRight(run());
  expect(seen).toMatchObject({ wholes: 1, resumed: [], ranges: [expect.anything()] });
});

test("the first connection overtakes a range that gets no answer", async () => {
  const { seen, release, run, expectRight } = await serve({ answer: () => void release() });
  await expectRight(run());
  expect(seen).toMatchObject({ wholes: 1, resumed: [], ranges: [expect.anything()] });
});

const damaged = (start, end) => {
  const body = Buffer.concat([WHOLE.subarray(start, end - 1), Buffer.from("!")]);
  return { ...honest(start, end), body: end === SIZE ? body : WHOLE.subarray(start, end) };
};
test.each([
  ["other bytes", null, (start, end) => honest(start, end, OTHER)],
  ["one wrong byte", "md5", damaged],
])("right headers on %s make it start over with one connection, with hash %s", async (_, hash, answer) => {
  const { seen, run, expectRight } = await serve({ hash, answer, after: 5 });
  await expectRight(run());
  expect(seen.wholes).toBe(2);
});

test.each([
  ["breaks off", (start, end) => ({ ...honest(start, end), stop: "break" })],
  ["is refused", refusal(503)],
])("what is missing is asked for again when a later range %s", async (_, fault) => {
  const answer = (start, end, whole, seen) => (seen.ranges.length === 2 ? fault : honest)(start, end, whole);
  const { seen, run, expectRight } = await serve({ answer, after: 2 });
  await expectRight(run());
  expect(seen.wholes).toBe(1);
  const [start, end] = seen.ranges[1];
  expect(seen.ranges.slice(2).some(([again]) => again >= start && again < end - 4096)).toBe(true);
});

test.each([
  ["no hash and a weak ETag", { hash: null, headers: { etag: 'W/"one"', "accept-ranges": "bytes" } }, {}],
  ["no hash and no Accept-Ranges", { hash: null, headers: { etag: '"one"' } }, {}],
  ["Accept-Ranges: none", { headers: { etag: '"one"', "accept-ranges": "none" } }, {}],
  ["one turn", {}, { concurrency: 1 }],
  ["a rate", {}, { rate: 1000 }],
])("nothing is split with %s", async (_, settings, options) => {
  const { seen, release, run, expectRight } = await serve(settings);
  const running = run(options);
  await vi.waitFor(() => expect(seen.wholes).toBe(1), 30_000);
  await sleep(500);
  release();
  await expectRight(running);
  expect(seen.ranges).toEqual([]);
});

test("nothing is split while the bandwidth is the limit", async () => {
  const { seen, release, run } = await serve();
  const controller = new AbortController();
  release();
  const running = run({ bandwidth: 20_000, signal: controller.signal }).catch((error) => error);
  await vi.waitFor(() => expect(seen.wholes).toBe(1), 30_000);
  await sleep(500);
  controller.abort();
  await running;
  expect(seen.ranges).toEqual([]);
});

test.each([
  ["SIGKILL", "md5"],
  ["SIGINT", null],
])("the bytes of every range outlive %s, with hash %s", async (signal, hash) => {
  let stalling = true;
  const answer = (start, end) => ({ ...honest(start, end), stop: stalling && "stall" });
  const { source, dir, seen, release, parts, run, expectRight } = await serve({ hash, answer, after: 100 });
  const running = rsmirror(["sync", source.url, dir]);
  await vi.waitFor(() => expect(parts().filter((size) => size === 500_000)).toHaveLength(5), 30_000);
  await vi.waitFor(() => expect(parts()).toContain(HEAD), 30_000);
  running.child.kill(signal);
  await running;
  stalling = false;
  release();
  const kept = seen.ranges.splice(0);
  await expectRight(run({ concurrency: 1 }));
  expect(seen).toMatchObject({ wholes: 1, resumed: [[hash ? HEAD : HEAD - 4096, SIZE]] });
  const starts = (ranges) => ranges.map(([start]) => start).sort((a, b) => a - b);
  expect(starts(seen.ranges)).toEqual(starts(kept).map((start) => start + 500_000 - 4096));
});
