// A thread that hashes, writes and moves files with plain blocking calls, which cost far less than the asynchronous ones.
import { closeSync, fstatSync, ftruncateSync, futimesSync, openSync, readSync, rmSync, writeSync } from "node:fs";
import { getPriority, setPriority } from "node:os";
import { parentPort, workerData } from "node:worker_threads";
import { errorCode, errorMessage } from "../../core/errors.js";
import { type Algorithm, type Measured, Meter, measure } from "../../core/hashes.js";
import { extractSmall, type MemberRow, memberOf } from "../../formats/packages/member.js";
import { applyMoves, backUpReplaced } from "../tree/moves.js";
import { openToRead } from "../tree/open-to-read.js";
import { withReadAhead } from "./read-ahead.js";
import { newReadBuffer } from "./read-buffer.js";

export type NewFile = [path: string, algorithms: Algorithm[], mtime: number];
export type FileToHash = [path: string, algorithms: Algorithm[]];

export type Command =
  | [kind: "whole", id: number, offset: number, length: number, file: NewFile]
  | [kind: "open", id: number, path: string, algorithms: Algorithm[], keep: number | null]
  | [kind: "write", id: number, offset: number, length: number]
  | [kind: "copy", id: number, path: string, start: number, answer: number]
  | [kind: "end", id: number, mtime: number]
  | [kind: "discard", id: number]
  | [kind: "job", id: number, name: keyof Jobs, request: unknown];

export interface Batch {
  /** A list of `Command`. It and the answers go as JSON, which is quicker than a structured clone. */
  commands: string;
  /** The bytes of the batch's writes. */
  slab?: SharedArrayBuffer;
}

/** An error, as far as JSON can carry it. */
export interface Fault {
  code?: string;
  message: string;
}

export type Answer = [id: number, value: unknown, error?: Fault];

interface OpenFile {
  path: string;
  descriptor: number;
  meter: Meter;
}

const stopping = workerData as Int32Array;
const files = new Map<number, OpenFile>();
/** The package that a batch is reading members of. */
let openPackage: { path: string; descriptor: number; buffer: Buffer } | undefined;
const readBuffer = newReadBuffer();

function faultOf(error: unknown): Fault {
  return { code: errorCode(error), message: errorMessage(error) };
}

function throwIfStopping(): void {
  if (Atomics.load(stopping, 0)) throw Object.assign(new Error("Stopped"), { code: "interrupted" });
}

/** Without a `position`, it reads from the file's own, and leaves that at the end. */
function readInto(meter: Pick<Meter, "update">, descriptor: number, position: number | null = null): void {
  for (;;) {
    const count = readSync(descriptor, readBuffer, 0, readBuffer.length, position);
    if (count === 0) return;
    throwIfStopping();
    meter.update(readBuffer.subarray(0, count));
    if (position !== null) position += count;
  }
}

/** With `keep`, the file may exist, and carries on after that many of its bytes. */
function openFile(path: string, algorithms: Algorithm[], keep?: number): OpenFile {
  const file = {
    path,
    descriptor: openSync(path, keep === undefined ? "wx" : keep > 0 ? "r+" : "w"),
    meter: new Meter(algorithms),
  };
  if (!keep) return file;
  try {
    ftruncateSync(file.descriptor, keep);
    readInto(file.meter, file.descriptor);
    return file;
  } catch (error) {
    closeSync(file.descriptor);
    throw error;
  }
}

function writeAll(descriptor: number, bytes: Uint8Array): void {
  for (let done = 0; done < bytes.length; ) done += writeSync(descriptor, bytes, done);
}

function append({ descriptor, meter }: OpenFile, bytes: Uint8Array): void {
  meter.update(bytes);
  writeAll(descriptor, bytes);
}

function writeWhole([path, algorithms, mtime]: NewFile, bytes: Uint8Array): Measured {
  const descriptor = openSync(path, "wx");
  try {
    try {
      writeAll(descriptor, bytes);
      futimesSync(descriptor, new Date(), new Date(mtime));
    } finally {
      closeSync(descriptor);
    }
  } catch (error) {
    rmSync(path, { force: true });
    throw error;
  }
  return measure(bytes, algorithms);
}

/** Keeps a fault of the copy apart from one of the file that is read. */
function writing<T>(work: () => T): T {
  try {
    return work();
  } catch (error) {
    throw Object.assign(new Error(errorMessage(error)), { code: "copy-failed" });
  }
}

function copyFrom(descriptor: number, algorithms: Algorithm[], copy: { path: string; mtime: number }): Measured {
  const file = writing(() => openFile(copy.path, algorithms));
  try {
    readInto({ update: (bytes) => writing(() => append(file, bytes)) }, descriptor);
    writing(() => futimesSync(file.descriptor, new Date(), new Date(copy.mtime)));
  } finally {
    writing(() => closeSync(file.descriptor));
  }
  return file.meter.finish();
}

interface HashRequest {
  path: string;
  algorithms: Algorithm[];
  /** The bytes that are hashed are also written to this new file. */
  copy?: { path: string; mtime: number };
}

function assertIsFile(descriptor: number, path: string): void {
  if (!fstatSync(descriptor).isFile()) throw Object.assign(new Error(`${path} is not a file`), { code: "EISDIR" });
}

/** Fills the read buffer as far as the file goes, and returns the length. */
function readStart(descriptor: number, path: string): number {
  let length = 0;
  try {
    // A directory or a FIFO refuses a read at a position.
    for (let count = 1; count > 0 && length < readBuffer.length; length += count)
      count = readSync(descriptor, readBuffer, length, readBuffer.length - length, length);
  } catch (error) {
    assertIsFile(descriptor, path);
    throw error;
  }
  // A device may seem empty or endless. Any other file is spared the call, which costs as much as reading a small one.
  if (length === 0 || length === readBuffer.length) assertIsFile(descriptor, path);
  return length;
}

function hashOpenFile(descriptor: number, { path, algorithms, copy }: HashRequest): Measured {
  if (copy) {
    assertIsFile(descriptor, path);
    return copyFrom(descriptor, algorithms, copy);
  }
  const start = readBuffer.subarray(0, readStart(descriptor, path));
  if (start.length < readBuffer.length) return measure(start, algorithms);
  const meter = new Meter(algorithms);
  meter.update(start);
  readInto(meter, descriptor, start.length);
  return meter.finish();
}

function hashFile(request: HashRequest): Measured {
  const descriptor = openToRead(request.path);
  try {
    return hashOpenFile(descriptor, request);
  } finally {
    closeSync(descriptor);
  }
}

/** A file that cannot be read fails alone. `ahead` is how many this thread may hold open to read them ahead. */
function hashFiles(job: { root: string; files: FileToHash[]; ahead?: number }): (Measured | Fault)[] {
  const { root, files, ahead = 0 } = job;
  const paths = files.map(([path]) => `${root}/${path}`);
  return withReadAhead(Atomics.load(stopping, 0) ? [] : paths.slice(0, ahead), (opened) =>
    files.map(([, algorithms], index) => {
      try {
        throwIfStopping();
        const request = { path: paths[index] as string, algorithms };
        return index < opened.length ? hashOpenFile(opened[index] as number, request) : hashFile(request);
      } catch (error) {
        return faultOf(error);
      }
    }),
  );
}

function closePackage(): void {
  const descriptor = openPackage?.descriptor;
  openPackage = undefined;
  if (descriptor !== undefined) closeSync(descriptor);
}

/** Writes a small member of a package to a temporary file in one go. */
function unpack([row, checkCrc, file]: [member: MemberRow, checkCrc: boolean, file: NewFile]): Measured {
  const member = memberOf(row);
  if (openPackage?.path !== member.file) closePackage();
  openPackage ??= { path: member.file, descriptor: openSync(member.file, "r"), buffer: readBuffer };
  return writeWhole(file, extractSmall(member, checkCrc, openPackage));
}

const jobs = { hashFile, hashFiles, backUpReplaced, applyMoves, unpack };
export type Jobs = typeof jobs;

function appendFile(file: OpenFile, path: string, start: number): void {
  const descriptor = openSync(path, "r");
  try {
    for (let position = start, count = 1; count > 0; position += count) {
      count = readSync(descriptor, readBuffer, 0, readBuffer.length, position);
      append(file, readBuffer.subarray(0, count));
    }
  } finally {
    closeSync(descriptor);
  }
}

function discard(id: number): void {
  const file = files.get(id);
  if (!file) return;
  files.delete(id);
  closeSync(file.descriptor);
  rmSync(file.path, { force: true });
}

function execute(command: Command, slab: SharedArrayBuffer | undefined, answers: Answer[]): void {
  const id = command[1];
  // If the file is not here, an earlier command on it failed, and the error has already been sent.
  const file = files.get(id);
  if (command[0] === "job") answers.push([id, jobs[command[2]](command[3] as never)]);
  else if (command[0] === "whole" && slab)
    answers.push([id, writeWhole(command[4], new Uint8Array(slab, command[2], command[3]))]);
  else if (command[0] === "discard") discard(id);
  else if (command[0] === "open") files.set(id, openFile(command[2], command[3], command[4] ?? undefined));
  else if (command[0] === "write" && file && slab) append(file, new Uint8Array(slab, command[2], command[3]));
  else if (command[0] === "copy") {
    // A failure is the open file's, and is answered as such.
    answers.push([command[4], undefined]);
    if (file) appendFile(file, command[2], command[3]);
  } else if (command[0] === "end" && file) {
    futimesSync(file.descriptor, new Date(), new Date(command[2]));
    files.delete(id);
    closeSync(file.descriptor);
    answers.push([id, file.meter.finish()]);
  }
}

/** The main thread supplies all the work, so it should not wait for a core behind this one. */
function giveWayToMainThread(): void {
  // Only on Linux is a priority that of one thread.
  if (process.platform !== "linux") return;
  try {
    setPriority(Math.min(getPriority() + 5, 19));
  } catch {
    // A sandbox may forbid it.
  }
}

function executeAll({ commands, slab }: Batch): void {
  const answers: Answer[] = [];
  for (const command of JSON.parse(commands) as Command[]) {
    try {
      execute(command, slab, answers);
    } catch (error) {
      answers.push([command[1], undefined, faultOf(error)]);
      discard(command[1]);
    }
  }
  closePackage();
  parentPort?.postMessage(JSON.stringify(answers));
}

giveWayToMainThread();
parentPort?.on("message", executeAll);
