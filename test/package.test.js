import { execFileSync, spawnSync } from "node:child_process";
import { cpSync, mkdirSync, readdirSync, readFileSync, realpathSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { beforeAll, expect, test } from "vitest";
import { tempDir } from "./support/mirror.js";

const ROOT = fileURLToPath(new URL("..", import.meta.url));
const manifest = JSON.parse(readFileSync(join(ROOT, "package.json"), "utf8"));
let packed;

beforeAll(() => {
  const options = { cwd: ROOT, encoding: "utf8", stdio: ["ignore", "pipe", "ignore"] };
  // Some versions of npm run `prepare` whatever they are told, which would rewrite dist/ under the other tests.
  const args = ["pack", "--dry-run", "--json", "--ignore-scripts", "--script-shell=true"];
  packed = JSON.parse(execFileSync("npm", args, options))[0].files.map(({ path }) => path);
});

/** A project that has the packed files, their declared dependencies, and nothing else. */
function consumer() {
  const dir = tempDir();
  for (const path of packed) cpSync(join(ROOT, path), join(dir, "node_modules/rsmirror", path));
  for (const name of Object.keys(manifest.dependencies)) {
    const link = join(dir, "node_modules", name);
    mkdirSync(dirname(link), { recursive: true });
    symlinkSync(realpathSync(join(ROOT, "node_modules", name)), link);
  }
  return dir;
}

test("the package has the command, the library, its types and the licence, and no sources or tests", () => {
  expect(packed).toEqual(
    expect.arrayContaining([
      manifest.bin.rsmirror,
      "dist/index.js",
      "dist/index.d.ts",
      "dist/command/main.cjs",
      "dist/command/worker.cjs",
      "LICENSE",
      "docs/reference/commands.md",
    ]),
  );
  expect(packed.filter((path) => /^(src|test|fixtures|bench|scripts)\//.test(path))).toEqual([]);
});

test.each(["lmdb", "sax", "undici"])("%s, whose private layout we rely on, is pinned to the tested version", (name) => {
  const installed = JSON.parse(readFileSync(join(ROOT, "node_modules", name, "package.json"), "utf8"));
  expect(manifest.dependencies[name]).toBe(installed.version);
});

test("the lockfile names no registry", () => {
  expect(readFileSync(join(ROOT, "package-lock.json"), "utf8")).not.toContain('"resolved"');
});

test("the packed command runs", () => {
  const bin = join(consumer(), "node_modules/rsmirror", manifest.bin.rsmirror);
  expect(execFileSync(process.execPath, [bin, "--version"], { encoding: "utf8" })).toBe(`${manifest.version}\n`);
});

test("each part of the packed command loads with the declared dependencies alone", () => {
  const folder = join(consumer(), "node_modules/rsmirror/dist/command");
  const parts = readdirSync(folder).map((name) => join(folder, name));
  const script = "console.log(process.argv.slice(1).filter((part) => require(part)).length)";
  const { stdout, stderr } = spawnSync(process.execPath, ["-e", script, ...parts], { encoding: "utf8" });
  expect({ stdout, stderr }).toEqual({ stdout: `${parts.length}\n`, stderr: "" });
  expect(parts.length).toBeGreaterThan(2);
});

test("the packed command runs where Node cannot require an ES module", () => {
  const bin = join(consumer(), "node_modules/rsmirror", manifest.bin.rsmirror);
  const args = ["--no-experimental-require-module", bin, "sync", tempDir(), "--json"];
  expect(JSON.parse(spawnSync(process.execPath, args).stdout).error.code).toBe("not-a-mirror");
});

test("a strict TypeScript program compiles against the packed types, without skipLibCheck", () => {
  const dir = consumer();
  const compilerOptions = { strict: true, noEmit: true, module: "nodenext", target: "es2023", types: [] };
  writeFileSync(join(dir, "tsconfig.json"), JSON.stringify({ compilerOptions, files: ["main.mts"] }));
  writeFileSync(
    join(dir, "main.mts"),
    `import { ls, RsmirrorError, type SyncResult, sync } from "rsmirror";
    const result: SyncResult = await sync({ dir: "m", maxDelete: "5%", onProgress: (event) => event.type });
    for await (const { path } of ls({ dir: "m" })) console.log(path.length, result.created, RsmirrorError.name);
    class Own extends RsmirrorError {}
    const caught: unknown = new Own("own-code", "A code may be any string.");
    const error: RsmirrorError | undefined = caught instanceof RsmirrorError ? caught : undefined;
    console.log(error?.code === "later", result.failures[0]?.code === "later", result.warnings[0]?.code === "later");
    // @ts-expect-error
    await sync({ dir: "m", concurrency: "many" });`,
  );
  const { status, stdout } = spawnSync(join(ROOT, "node_modules/.bin/tsc"), ["-p", dir], { encoding: "utf8" });
  expect({ status, stdout }).toEqual({ status: 0, stdout: "" });
});
