import { execFileSync, spawnSync } from "node:child_process";
import { cpSync, existsSync, mkdirSync, readdirSync, readlinkSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { expect, test, vi } from "vitest";
import { audit } from "../../dist/index.js";
import { shareAddonLock } from "../../dist/mirror/threads/addon-lock.js";
import { withReadAhead } from "../../dist/mirror/threads/read-ahead.js";
import { COMMAND, cleanEnv, tempDir } from "../support/mirror.js";
import { brief, manyFiles, mirrored, rot, tool } from "./support.js";

const ROOT = fileURLToPath(new URL("../..", import.meta.url));
const CAN_EVICT = process.platform === "linux" && tool("python3");

const EVICT = `
import os, sys
for path in sys.argv[1:]:
    descriptor = os.open(path, os.O_RDONLY)
    os.fsync(descriptor)
    os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)`;

/** mincore(2) looks at the cache without filling it. */
const COUNT_CACHED = `
import ctypes, mmap, sys
def cached(path):
    with open(path, "rb") as file:
        pages = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
    found = ctypes.c_ubyte()
    assert ctypes.CDLL(None).mincore(ctypes.byref(ctypes.c_char.from_buffer(pages)), ctypes.c_size_t(1), ctypes.byref(found)) == 0
    return found.value & 1
print(sum(map(cached, sys.argv[1:])))`;

const evict = (paths) => execFileSync("python3", ["-c", EVICT, ...paths]);
const countCached = (paths) => Number(execFileSync("python3", ["-c", COUNT_CACHED, ...paths]));

/** Returns the path of the command. */
function installedWithoutKoffi() {
  const dir = tempDir();
  for (const path of ["bin", "dist/command", "package.json"])
    cpSync(join(ROOT, path), join(dir, path), { recursive: true });
  mkdirSync(join(dir, "node_modules"));
  for (const name of readdirSync(join(ROOT, "node_modules")).filter((name) => name !== "koffi"))
    symlinkSync(join(ROOT, "node_modules", name), join(dir, "node_modules", name));
  return join(dir, "bin/rsmirror.js");
}

function openFilesIn(dir) {
  return readdirSync("/proc/self/fd").filter((descriptor) => {
    try {
      return readlinkSync(`/proc/self/fd/${descriptor}`).startsWith(dir);
    } catch {
      return false;
    }
  });
}

test.runIf(CAN_EVICT)("files that are not in the cache are read ahead, and closed again", async ({ skip }) => {
  const dir = tempDir();
  const paths = Array.from({ length: 40 }, (_, n) => join(dir, String(n)));
  for (const path of paths) writeFileSync(path, "body");
  evict(paths);
  skip(countCached(paths) > 0, "this file system keeps every file in memory");
  shareAddonLock();
  expect(withReadAhead(paths.slice(0, 30), () => openFilesIn(dir))).toHaveLength(30);
  expect(openFilesIn(dir)).toEqual([]);
  await vi.waitFor(() => expect(countCached(paths.slice(0, 30))).toBe(30), 20_000);
  expect(countCached(paths.slice(30))).toBe(0);
});

test.runIf(CAN_EVICT)("an audit with a cold cache finds the same damage, and leaves no file open", async () => {
  const files = manyFiles(300);
  const { dir, at } = await mirrored(files);
  rot(at("/f/150"));
  evict(Object.keys(files).map(at));
  rmSync(at("/f/210"));
  rmSync(at("/f/120"));
  execFileSync("mkfifo", [at("/f/120")]);
  const result = await audit({ dir, offline: true });
  expect(brief(result).sort()).toEqual(["corrupt /f/150", "missing /f/210", "unreadable /f/120"]);
  expect(result).toMatchObject({ checked: 300, intact: 297 });
  expect(openFilesIn(dir)).toEqual([]);
});

// At 64 nothing is read ahead, and at 80 a few files are.
test.runIf(CAN_EVICT).each([64, 80])("reading ahead keeps within a limit of %i open files", async (limit) => {
  const files = manyFiles(400);
  const { dir, at } = await mirrored(files);
  evict(Object.keys(files).map(at));
  const limited = ["-c", `ulimit -n ${limit} && exec "$@"`, "sh", ...COMMAND, "audit", dir, "--offline", "--json"];
  const { stdout } = spawnSync("sh", limited, { env: cleanEnv(), encoding: "utf8" });
  expect(JSON.parse(stdout)).toMatchObject({ ok: true, intact: 400 });
});

test.runIf(CAN_EVICT)("an audit with a cold cache finds the same damage where Koffi is not installed", async () => {
  const files = manyFiles(300);
  const { dir, at } = await mirrored(files);
  rot(at("/f/150"));
  evict(Object.keys(files).map(at));
  const args = [installedWithoutKoffi(), "audit", dir, "--offline", "--json"];
  const result = JSON.parse(spawnSync(process.execPath, args, { env: cleanEnv(), encoding: "utf8" }).stdout);
  expect(brief(result)).toEqual(["corrupt /f/150"]);
  expect(result).toMatchObject({ checked: 300, intact: 299 });
});

test.runIf(CAN_EVICT)(
  "a cold audit loads Koffi, unless it runs in a worker, which its host may end",
  async ({ skip }) => {
    const files = manyFiles(300);
    const { dir, at } = await mirrored(files);
    const paths = Object.keys(files).map(at);
    // It is unloaded with its thread, so the script looks while the audit runs.
    const script = `
      let koffi = false;
      const onProgress = () => {
        koffi ||= require("node:fs").readFileSync("/proc/self/maps", "utf8").includes("koffi.node");
      };
      require(${JSON.stringify(join(ROOT, "dist/index.js"))})
        .audit({ dir: ${JSON.stringify(dir)}, offline: true, onProgress })
        .then(({ intact }) => console.log(JSON.stringify({ intact, koffi })));`;
    const runCold = (code) => {
      evict(paths);
      skip(countCached(paths) > 0, "this file system keeps every file in memory");
      return JSON.parse(execFileSync(process.execPath, ["-e", code], { env: cleanEnv(), encoding: "utf8" }));
    };
    expect(runCold(script)).toEqual({ intact: 300, koffi: true });
    const inWorker = `new (require("node:worker_threads").Worker)(${JSON.stringify(script)}, { eval: true })`;
    expect(runCold(inWorker)).toEqual({ intact: 300, koffi: false });
  },
);

test("an exit waits for a thread that is loading an addon, and lets none begin", () => {
  const [module, loaded] = [join(ROOT, "dist/mirror/threads/addon-lock.js"), join(tempDir(), "loaded")];
  const thread = `
    require(${JSON.stringify(module)}).tryLoadingAddon(() => {
      require("node:worker_threads").parentPort.postMessage("loading");
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 100);
      require("node:fs").writeFileSync(${JSON.stringify(loaded)}, "");
    });`;
  const main = `
    const { shareAddonLock, tryLoadingAddon } = require(${JSON.stringify(module)});
    shareAddonLock();
    process.on("exit", () => console.log(tryLoadingAddon(() => "loaded") ?? "refused"));
    new (require("node:worker_threads").Worker)(${JSON.stringify(thread)}, { eval: true }).on("message", () => process.exit(130));`;
  const { status, stdout } = spawnSync(process.execPath, ["-e", main], { env: cleanEnv(), encoding: "utf8" });
  expect({ status, stdout, loaded: existsSync(loaded) }).toEqual({ status: 130, stdout: "refused\n", loaded: true });
});
