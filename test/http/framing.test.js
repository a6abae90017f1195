// Responses that look whole and right, for resources that have no hash or length to expose them.
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { sync } from "../../dist/index.js";
import { clientFor, redirect } from "../support/client.js";
import { readTree, tempDir } from "../support/mirror.js";
import { Server } from "../support/server.js";
import { urlset } from "../support/xml.js";

const PAGE = { headers: { "content-type": "text/html" }, body: "<!DOCTYPE html><form>Log in</form>" };

/** Resets the connection once the client has read the part, as a reset that comes with it reads like a close. */
const resetAfter = (part) => (request) => {
  request.socket.write(`HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n${part}`);
  setTimeout(() => request.socket.resetAndDestroy(), 300);
};
const ranged = (body, range) => ({ body, headers: { "content-range": `bytes ${range}` } });

/** A mirror of `/a`, which is fetched on each run. */
async function mirrorOfOne(type) {
  const server = await Server.start();
  server.routes
    .set("/list.xml", urlset({ capability: "resourcelist" }, [{ loc: `${server.url}/a`, type }]))
    .set("/a", { body: "%PDF whole", headers: { "content-type": "application/pdf" } })
    .set("/login", PAGE);
  const dir = tempDir();
  const run = (more) => sync({ url: `${server.url}/list.xml`, dir, retries: 0, ...more });
  await run();
  return { server, run, held: () => Object.values(readTree(dir)) };
}

describe("the held version stays", () => {
  test.each([
    ["a reset where only a close would end the body", resetAfter("%PDF"), "connection"],
    ["the start of it with status 200", ranged("%PDF", "0-3/10"), "bad-range"],
    ["the end of it with status 200", ranged("whole", "5-9/*"), "bad-range"],
    [
      "a Transfer-Encoding that we cannot undo",
      (_, response) => void response.writeHead(200, { "transfer-encoding": "gzip, chunked" }).end("x"),
      "content-encoding",
    ],
    ["a redirect to a login page", redirect("/login"), "wrong-type"],
    ["a page where a PDF is listed", PAGE, "wrong-type", "application/pdf"],
  ])("after %s", async (_, answer, code, type) => {
    const { server, run, held } = await mirrorOfOne(type);
    server.hooks.set("/a", answer);
    expect(await run()).toMatchObject({ ok: false, failures: [{ code }] });
    expect(held()).toEqual(["%PDF whole"]);
  });
});

test.each([
  ["a range that is all of it", ranged("new", "0-2/3"), "new"],
  ["a body that ends with a close", ({ socket }) => void socket.end("HTTP/1.0 200 OK\r\n\r\nnew"), "new"],
  ["a PDF that is labelled as HTML", { ...PAGE, body: "%PDF new" }, "%PDF new", "application/pdf"],
  ["a resource that is now listed as a page", PAGE, PAGE.body, "text/html"],
  ["any page under keepMismatched", PAGE, PAGE.body, "application/pdf", { keepMismatched: true }],
])("%s is taken", async (_, answer, body, type, options) => {
  const { server, run, held } = await mirrorOfOne(type);
  server.hooks.set("/a", answer);
  expect(await run(options)).toMatchObject({ ok: true, updated: 1 });
  expect(held()).toEqual([body]);
});

test("a part of a text sitemap deletes nothing", async () => {
  const server = await Server.start();
  const part = `${server.url}/a\n`;
  server.routes.set("/a", "a").set("/b", "b").set("/list", `${part}${server.url}/b\n`);
  const dir = tempDir();
  await sync({ url: `${server.url}/list`, dir });
  for (const answer of [resetAfter(part), ranged(part, `0-${part.length - 1}/999`), { status: 206, body: part }]) {
    server.hooks.set("/list", answer);
    await expect(sync({ dir, retries: 0 })).rejects.toThrow(`${server.url}/list`);
    expect(Object.values(readTree(dir))).toEqual(["a", "b"]);
  }
});

test("a reset is no end through a proxy either", async () => {
  const [server, proxy] = [await Server.start(), await Server.start()];
  proxy.lookUp = () => resetAfter("part");
  vi.stubEnv("http_proxy", proxy.url).stubEnv("no_proxy", "").stubEnv("NO_PROXY", "");
  onTestFinished(() => vi.unstubAllEnvs());
  const fetching = clientFor(server.url, { retries: 0 }).text(`${server.url}/`);
  await expect(fetching).rejects.toMatchObject({ code: "connection" });
});

test("interim responses are no progress", async () => {
  const server = await Server.start();
  server.routes.set("/", (_, response) => {
    const timer = setInterval(() => response.writeProcessing(), 20);
    response.on("close", () => clearInterval(timer));
  });
  const fetching = clientFor(server.url, { retries: 0, timeout: 200 }).text(`${server.url}/`);
  await expect(fetching).rejects.toMatchObject({ code: "timeout" });
});

test("without --max-size, a resource that announces more than 20 GB is not begun", async () => {
  const { server, run, held } = await mirrorOfOne();
  server.hooks.set("/a", (_, response) => void response.writeHead(200, { "content-length": 20e9 + 1 }).write("x"));
  expect((await run()).failures).toMatchObject([{ code: "too-large", message: expect.stringContaining("20.0 GB") }]);
  expect(held()).toEqual(["%PDF whole"]);
});
