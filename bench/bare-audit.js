// node bare-audit.js DIR THREADS ALGORITHM
// The least that Node needs to read and hash every file below a directory. It compares and records nothing.
import { createHash } from "node:crypto";
import { closeSync, openSync, readdirSync, readSync } from "node:fs";
import { isMainThread, parentPort, Worker, workerData } from "node:worker_threads";
import { newReadBuffer } from "../dist/mirror/threads/read-buffer.js";

const FILES_IN_A_JOB = 64;
const buffer = newReadBuffer();

function hashFile(path) {
  const [descriptor, hash] = [openSync(path, "r"), createHash(workerData)];
  for (let count = buffer.length; count === buffer.length; ) {
    count = readSync(descriptor, buffer);
    hash.update(buffer.subarray(0, count));
  }
  closeSync(descriptor);
  return hash.digest("hex");
}

function* filesBelow(directory) {
  for (const entry of readdirSync(directory, { withFileTypes: true })) {
    if (entry.isDirectory()) yield* filesBelow(`${directory}/${entry.name}`);
    else yield `${directory}/${entry.name}`;
  }
}

if (isMainThread) {
  const [directory, threads, algorithm] = process.argv.slice(2);
  const start = () => new Worker(import.meta.filename, { workerData: algorithm });
  const workers = Array.from({ length: Number(threads) }, start);
  const paths = [...filesBelow(directory)];
  let [sent, hashed] = [0, 0];
  for (const worker of workers) {
    const sendNext = () => {
      if (sent < paths.length) worker.postMessage(JSON.stringify(paths.slice(sent, sent + FILES_IN_A_JOB)));
      sent += FILES_IN_A_JOB;
    };
    worker.on("message", (hashes) => {
      hashed += JSON.parse(hashes).length;
      if (hashed < paths.length) return sendNext();
      console.log(hashed);
      process.exit();
    });
    // With a second job waiting, a thread never waits for this one.
    worker.on("online", () => {
      sendNext();
      sendNext();
    });
  }
} else parentPort.on("message", (paths) => parentPort.postMessage(JSON.stringify(JSON.parse(paths).map(hashFile))));
