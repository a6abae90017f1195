// node bare-mirror.js LIST DIR CONNECTIONS
// The least that Node, undici and LMDB need for a verified, durable copy of small files. It reads the benchmark's own
// lists with a regular expression, and has no discovery, plan, retries, address policy, unique paths or trash.
import { execFile } from "node:child_process";
import { hash } from "node:crypto";
import { closeSync, futimesSync, mkdirSync, openSync, renameSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname } from "node:path";
import { promisify } from "node:util";
import { isMainThread, parentPort, Worker, workerData } from "node:worker_threads";

const require = createRequire(import.meta.url);
const [FILES_IN_A_BATCH, FILES_IN_A_COMMIT] = [64, 1000];
const ENTRY = /<loc>https?:\/\/[^/]+([^<]+)<\/loc><lastmod>([^<]+)<\/lastmod><rs:md hash="md5:(\w+)" length="(\d+)"/g;
const PART = /<sitemap><loc>([^<]+)</g;

function serveJobs(dir) {
  const made = new Set();
  parentPort.on("message", ({ files, bytes }) => {
    let offset = 0;
    for (const { id, path, lastmod, md5, length } of JSON.parse(files)) {
      if (bytes) {
        const body = bytes.subarray(offset, offset + length);
        offset += length;
        if (hash("md5", body) !== md5) throw new Error(`${path} has the wrong hash`);
        const descriptor = openSync(`${dir}/tmp/${id}`, "wx");
        writeFileSync(descriptor, body);
        futimesSync(descriptor, new Date(), new Date(lastmod));
        closeSync(descriptor);
      } else {
        if (!made.has(dirname(path))) mkdirSync(dir + dirname(path), { recursive: true });
        made.add(dirname(path));
        renameSync(`${dir}/tmp/${id}`, dir + path);
      }
    }
    parentPort.postMessage(bytes, bytes && [bytes.buffer]);
  });
}

function startThread(dir) {
  const worker = new Worker(import.meta.filename, { workerData: dir });
  const waiting = [];
  worker.on("message", (bytes) => waiting.shift()(bytes));
  /** Writes the files, or without `bytes` moves them. */
  const run = (files, bytes) =>
    new Promise((resolve) => {
      waiting.push(resolve);
      worker.postMessage({ files: JSON.stringify(files), bytes }, bytes && [bytes.buffer]);
    });
  return { worker, run };
}

async function mirror(list, dir, connections) {
  mkdirSync(`${dir}/tmp`, { recursive: true });
  const { worker, run } = startThread(dir);
  const Pool = require("undici/lib/dispatcher/pool.js");
  const pool = new Pool(new URL(list).origin, { connections });
  const state = require("lmdb").open({ path: `${dir}/state`, encoding: "string", overlappingSync: false });
  const [resources, paths, journal] = ["resources", "paths", "journal"].map((name) => state.openDB({ name }));
  const sync = () => promisify(execFile)("sync", ["-f", dir]);
  const get = (path) =>
    new Promise((resolve, reject) => {
      const chunks = [];
      pool.dispatch(
        { path, method: "GET", blocking: false },
        {
          onRequestStart() {},
          onResponseStart: (_, status) => status === 200 || reject(new Error(`HTTP ${status}`)),
          onResponseData: (_, chunk) => chunks.push(chunk),
          onResponseEnd: () => resolve(chunks),
          onResponseError: (_, error) => reject(error),
        },
      );
    });

  let [written, committing, stored] = [[], undefined, 0];
  async function commit() {
    const files = written;
    written = [];
    await sync();
    await run(files);
    await sync();
    state.transactionSync(() => {
      for (const file of files) {
        resources.putSync(file.path, JSON.stringify(file));
        paths.putSync(file.path, String(file.id));
        journal.putSync(++stored, JSON.stringify([Date.now(), file.path]));
      }
    });
    committing = undefined;
  }

  const [writes, spare] = [new Set(), []];
  let batch = { files: [], chunks: [] };
  function write() {
    const { files, chunks } = batch;
    batch = { files: [], chunks: [] };
    const bytes = spare.pop() ?? new Uint8Array(1 << 20);
    let offset = 0;
    for (const chunk of chunks) {
      bytes.set(chunk, offset);
      offset += chunk.length;
    }
    const done = run(files, bytes).then((returned) => {
      writes.delete(done);
      spare.push(returned);
      written.push(...files);
      if (written.length >= FILES_IN_A_COMMIT) committing ??= commit();
    });
    writes.add(done);
  }

  const read = async (url) => Buffer.concat(await get(new URL(url).pathname)).toString();
  const top = await read(list);
  const parts = await Promise.all([...top.matchAll(PART)].map(([, url]) => read(url)));
  const entries = [top, ...parts].join("").matchAll(ENTRY);
  let lastId = 0;
  async function connection() {
    for (const [, path, lastmod, md5, length] of entries) {
      const chunks = await get(path);
      batch.chunks.push(...chunks);
      batch.files.push({ id: ++lastId, path, lastmod, md5, length: Number(length) });
      if (batch.files.length >= FILES_IN_A_BATCH) write();
      while (writes.size >= 16) await Promise.race(writes);
    }
  }
  await Promise.all(Array.from({ length: connections }, connection));
  write();
  await Promise.all(writes);
  await committing;
  await commit();
  await Promise.all([pool.close(), state.close(), worker.terminate()]);
  console.log(stored);
}

const [list, dir, connections] = process.argv.slice(2);
if (isMainThread) await mirror(list, dir, Number(connections));
else serveJobs(workerData);
