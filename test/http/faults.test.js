import { readdirSync } from "node:fs";
import { join } from "node:path";
import { brotliCompressSync, deflateSync, gzipSync } from "node:zlib";
import { expect, test } from "vitest";
import { status, sync } from "../../dist/index.js";
import { clientFor, drip, redirect } from "../support/client.js";
import { readTree, rsmirror, tempDir } from "../support/mirror.js";
import { Server } from "../support/server.js";
import { Source } from "../support/source.js";

const BODY = "0123456789".repeat(500);

const half = (then, headers) => (_, response) => {
  response.writeHead(200, headers).write(BODY.slice(0, 2500), () => then(response));
};
const whole = { "content-length": BODY.length };

/** By the path that suffers it: the fault, and the code under which it is reported. */
const FAULTS = {
  "/reset": [(request) => void request.socket.resetAndDestroy(), "connection"],
  "/reset-in-body": [half((response) => response.socket.resetAndDestroy(), whole), "connection"],
  "/short": [half((response) => response.socket.end(), whole), "connection"],
  "/short-chunked": [half((response) => response.socket.end()), "connection"],
  "/short-and-complete": [BODY.slice(1), "length-mismatch"],
  "/damaged": [BODY.replace("0", "x"), "hash-mismatch"],
  "/not-http": [(request) => void request.socket.end("SSH-2.0\r\n"), "connection"],
  "/stall": [() => {}, "timeout"],
  "/stall-in-body": [half(() => {}, whole), "timeout"],
  "/error": [{ status: 500 }, "http-500"],
  "/endless-error": [drip(BODY.repeat(4), 1, { status: 500 }), "http-500"],
};

test("every passing fault is retried within the run", async () => {
  const source = await Source.of(Object.fromEntries(Object.keys(FAULTS).map((path) => [path, BODY])));
  for (const [path, [fault]] of Object.entries(FAULTS)) source.failNext(path, fault);
  source.failNext("/resourcelist.xml", (_, response) => {
    response.write(source.resourceList().slice(0, 600), () => response.socket.destroy());
  });
  const dir = tempDir();
  expect(await sync({ url: source.url, dir, timeout: 1000, concurrency: 20 })).toMatchObject({
    ok: true,
    failures: [],
  });
  expect(readTree(dir)).toEqual(source.files());
});

test("a lasting fault costs only its resource, which keeps its old version and is tried by the next run", async () => {
  const faults = {
    ...FAULTS,
    "/endless": [drip(BODY, 1), "length-mismatch"],
    "/loop": [redirect("/loop"), "too-many-redirects"],
    "/local-file": [redirect("file:///rsmirror-test"), "unsupported-url"],
    "/just-listed": [{ status: 404 }, "http-404"],
    "/partial": [{ status: 206, body: BODY }, "http-206"],
    "/unasked-304": [{ status: 304 }, "http-304"],
  };
  const paths = [...Object.keys(faults), "/fine"];
  const source = await Source.of(Object.fromEntries(paths.map((path) => [path, "old"])));
  const dir = tempDir();
  await sync({ url: source.url, dir });
  const old = source.files();
  for (const path of paths) source.put(path, path === "/fine" ? "fine" : BODY);
  for (const [path, [fault]] of Object.entries(faults)) source.hooks.set(path, fault);
  const { code, json } = await rsmirror([
    "sync",
    dir,
    "--json",
    "--retries",
    "0",
    "--timeout",
    "2s",
    "--concurrency",
    "20",
  ]);
  expect(code).toBe(3);
  const reported = json.failures.map(({ url, code }) => [url.slice(source.url.length), code]);
  expect(reported.sort()).toEqual(
    Object.entries(faults)
      .map(([path, [, code]]) => [path, code])
      .sort(),
  );
  expect(readTree(dir)).toEqual({ ...old, [`${source.folder}/fine`]: "fine" });
  expect(readdirSync(join(dir, ".rsmirror/tmp"))).toEqual([]);
  source.hooks.clear();
  expect(await sync({ dir })).toMatchObject({ ok: true, updated: paths.length - 1 });
  expect(readTree(dir)).toEqual(source.files());
});

test("with nothing listed to compare, an endless body ends at --max-size, and a cut one is not kept", async () => {
  const source = await Source.of({ "/endless": "", "/bomb": "", "/cut": "" }, { hash: null });
  source.hooks.set("/endless", drip(BODY.repeat(4), 1));
  source.hooks.set("/bomb", { body: gzipSync(Buffer.alloc(5_000_000)), headers: { "content-encoding": "gzip" } });
  source.hooks.set("/cut", FAULTS["/short-chunked"][0]);
  const dir = tempDir();
  const { failures } = await sync({ url: source.url, dir, maxSize: 100_000, retries: 0 });
  expect(failures.map(({ code }) => code)).toEqual(["too-large", "connection", "too-large"]);
  expect(readTree(dir)).toEqual({});
});

test("a 404 for something just listed is no failure if the Source has deleted it meanwhile", async () => {
  const source = await Source.of({ "/a": "a", "/going": "going" });
  source.failNext("/going", () => {
    source.delete("/going");
    return { status: 404 };
  });
  const dir = tempDir();
  expect(await sync({ url: source.url, dir })).toMatchObject({ ok: true, created: 1, failed: 0 });
  expect(await status({ dir })).toMatchObject({ files: 1, pending: 0 });
});

test("a slow body may outlast the timeout, but a trickle is no progress", async () => {
  const server = await Server.start();
  server.routes.set("/slow", drip(BODY, 50, { count: 55 }));
  server.routes.set("/trickle", drip("x", 20));
  server.routes.set("/trickling-error", drip("x", 20, { status: 404 }));
  const client = clientFor(server.url, { timeout: 500, retries: 0 });
  const outcomes = await Promise.allSettled([...server.routes.keys()].map((path) => client.text(server.url + path)));
  expect(outcomes.map(({ value, reason }) => value?.length ?? reason.code)).toEqual([
    55 * BODY.length,
    "timeout",
    "http-404",
  ]);
});

test("ten redirects are followed, whatever their status and spelling, and no more", async () => {
  const server = await Server.start();
  const statuses = [301, 302, 303, 307, 308];
  for (let n = 2; n <= 11; n++) server.routes.set(`/${n}`, redirect(`${n - 1}#part`, statuses[n % 5]));
  const raw = (bytes) => (request) =>
    void request.socket.end(
      Buffer.concat([
        Buffer.from("HTTP/1.1 302 Found\r\nConnection: close\r\nLocation: "),
        bytes,
        Buffer.from("\r\n\r\n"),
      ]),
    );
  server.routes.set("/1", raw(Buffer.from("/a café")));
  server.routes.set("/a%20caf%C3%A9", "there");
  server.routes.set("/latin", raw(Buffer.from("/café", "latin1")));
  server.routes.set("/caf%E9", "here");
  const client = clientFor(server.url);
  expect([await client.text(`${server.url}/10`), await client.text(`${server.url}/latin`)]).toEqual(["there", "here"]);
  await expect(client.text(`${server.url}/11`)).rejects.toMatchObject({ code: "too-many-redirects" });
});

const CODINGS = {
  gzip: gzipSync,
  deflate: deflateSync,
  br: brotliCompressSync,
  "gzip, br": (body) => brotliCompressSync(gzipSync(body)),
};

test("with a Content-Encoding that was not asked for, the form that has the listed hash is kept", async () => {
  const source = await Source.of();
  Object.entries(CODINGS).forEach(([coding, encode], n) => {
    const body = encode(BODY);
    source.put(`/plain${n}`, BODY);
    source.put(`/coded${n}`, body);
    for (const name of ["plain", "coded"])
      source.hooks.set(`/${name}${n}`, { body, headers: { "content-encoding": coding } });
  });
  for (const coding of ["gzip", "UTF-8"]) {
    source.put(`/only-said-${coding}`, BODY);
    source.hooks.set(`/only-said-${coding}`, { body: BODY, headers: { "content-encoding": coding } });
  }
  source.hooks.set("/resourcelist.xml", {
    body: brotliCompressSync(source.resourceList()),
    headers: { "content-encoding": "br" },
  });
  const dir = tempDir();
  expect(await sync({ url: source.url, dir })).toMatchObject({ ok: true, failures: [] });
  expect(readTree(dir)).toEqual(source.files());
  expect(new Set(source.requests.map(({ headers }) => headers["accept-encoding"]))).toEqual(new Set(["identity"]));
});

test("without a listed hash the coding is undone, unless the name says that it belongs", async () => {
  const coded = gzipSync(BODY);
  const source = await Source.of({ "/page": BODY, "/archive.tar.gz": coded }, { hash: null });
  const expected = source.files();
  source.put("/cut", BODY);
  for (const path of source.resources.keys()) {
    source.hooks.set(path, {
      body: path === "/cut" ? coded.subarray(0, 30) : coded,
      headers: { "content-encoding": "gzip" },
    });
  }
  const dir = tempDir();
  expect(await sync({ url: source.url, dir })).toMatchObject({ failures: [{ code: "content-encoding" }] });
  expect(readTree(dir)).toEqual(expected);
});
