// Builds dist/ unless it is the build of today's src/. Several processes may ask at once.
import { execFileSync } from "node:child_process";
import { existsSync, linkSync, mkdirSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";

const ROOT = fileURLToPath(new URL("..", import.meta.url));
/** No build takes this long, so the owner's process id has been given to another. */
const LONGEST_BUILD = 300_000;

const read = (path) => (existsSync(path) ? readFileSync(path, "utf8") : undefined);
const filesIn = (directory) =>
  (existsSync(directory) ? readdirSync(directory, { recursive: true, withFileTypes: true }) : [])
    .filter((entry) => entry.isFile())
    .map((entry) => join(entry.parentPath, entry.name))
    .sort();
/** By the time of the last change of any kind, as a file that is moved or unpacked keeps an old modification time. */
const fingerprint = (files) =>
  files.map((file) => `${file} ${statSync(file).ctimeMs} ${statSync(file).size}\n`).join("");

function isAbandoned(lock) {
  try {
    process.kill(Number(readFileSync(lock, "utf8")), 0);
    return Date.now() - statSync(lock).ctimeMs > LONGEST_BUILD;
  } catch (error) {
    return error.code === "ESRCH";
  }
}

async function takeLock(lock) {
  // Linked into place, so that the lock is never seen without its owner.
  const own = `${lock}.${process.pid}`;
  writeFileSync(own, String(process.pid));
  for (;;) {
    try {
      linkSync(own, lock);
      return rmSync(own);
    } catch (error) {
      if (error.code !== "EEXIST") throw error;
    }
    if (isAbandoned(lock)) rmSync(lock, { force: true });
    else await sleep(50);
  }
}

/** Resolves to whether it had to build. Rejects if the compiler finds an error. */
export async function build(root = ROOT) {
  const [src, dist, cache] = ["src", "dist", "node_modules/.cache/rsmirror"].map((path) => join(root, path));
  const [lock, stamp] = [join(cache, "build.lock"), join(cache, "build.stamp")];
  mkdirSync(cache, { recursive: true });
  await takeLock(lock);
  try {
    // Taken first, so that an edit during the build causes another.
    const bundler = [join(root, "scripts/bundle.js")].filter(existsSync);
    const inputs = fingerprint([...filesIn(src), ...bundler, join(root, "tsconfig.json"), join(root, "package.json")]);
    if (read(stamp) === inputs + fingerprint(filesIn(dist))) return false;
    for (const file of filesIn(dist)) {
      if (!existsSync(src + file.slice(dist.length).replace(/\.(d\.ts|js)$/, ".ts"))) rmSync(file);
    }
    execFileSync(join(ROOT, "node_modules/.bin/tsc"), { cwd: root, stdio: ["ignore", 2, 2] });
    for (const script of bundler) execFileSync(process.execPath, [script], { cwd: root, stdio: ["ignore", 2, 2] });
    writeFileSync(stamp, inputs + fingerprint(filesIn(dist)));
    return true;
  } finally {
    rmSync(lock, { force: true });
  }
}

/** Vitest's global setup: the tests import dist/. */
export async function setup(project) {
  await build();
  project.onTestsRerun(() => build());
}
