import { existsSync, mkdirSync, readFileSync, rmSync, utimesSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { expect, test } from "vitest";
import { build } from "../../scripts/build.js";
import { run, tempDir } from "../support/mirror.js";

const script = (name) => new URL(`../../scripts/${name}.js`, import.meta.url);

function project(sources) {
  const root = tempDir();
  const compilerOptions = { rootDir: "src", outDir: "dist", module: "nodenext", lib: ["es2015"], types: [] };
  writeFileSync(join(root, "tsconfig.json"), JSON.stringify({ compilerOptions, include: ["src"] }));
  writeFileSync(join(root, "package.json"), '{"type": "module"}');
  for (const [path, text] of Object.entries(sources)) {
    mkdirSync(dirname(join(root, "src", path)), { recursive: true });
    writeFileSync(join(root, "src", path), `${text}\nexport type T = 1;`);
  }
  return root;
}

const uses = (path) => `import "${path}.js";`;
const GOOD = { "http/a.ts": uses("../core/a"), "core/a.ts": "", "http/b.ts": uses("./x/a"), "http/x/a.ts": "" };

test.each([
  ["nothing", {}, /^$/],
  ["an import upwards", { "core/b.ts": uses("../http/a") }, /core\/b.ts imports .*src\/core is below src\/http/],
  ["one of a type", { "core/b.ts": 'import type { T as U } from "../http/a.js";' }, /is below/],
  ["a dynamic one", { "core/b.ts": 'await import("../http/a.js");' }, /is below/],
  ["a folder without a place", { "new/a.ts": uses("../core/a") }, /src\/new has no place/],
  ["a subfolder and its parent", { "http/x/b.ts": uses("../a") }, /src\/http\/x -> src\/http -> src\/http\/x/],
  ["a ring of three", { "http/x/b.ts": uses("../y/a"), "http/y/a.ts": uses("../a") }, /import each other/],
])("the check of imports finds %s", async (_, more, message) => {
  const root = project({ ...GOOD, ...more });
  const { code, stderr } = await run([process.execPath, fileURLToPath(script("check-imports")), root]);
  expect([code, stderr]).toEqual([Object.keys(more).length > 0 ? 1 : 0, expect.stringMatching(message)]);
});

test("a build follows each change of the sources, and is otherwise skipped", async () => {
  const root = project({ "a.ts": "export const a = 1;", "gone/b.ts": "" });
  expect([await build(root), await build(root)]).toEqual([true, false]);
  writeFileSync(`${root}/src/a.ts`, "export const a = 2;");
  utimesSync(`${root}/src/a.ts`, 0, 0);
  await build(root);
  expect(readFileSync(`${root}/dist/a.js`, "utf8")).toContain("a = 2");
  rmSync(`${root}/src/gone`, { recursive: true });
  await build(root);
  expect(existsSync(`${root}/dist/gone/b.js`)).toBe(false);
  rmSync(`${root}/dist/a.js`);
  expect([await build(root), existsSync(`${root}/dist/a.js`)]).toEqual([true, true]);
});

test("of processes that start at once one builds, and a dead one's lock holds up none", async () => {
  const root = project({ "a.ts": "" });
  const code = `import { build } from "${script("build")}"; console.log(await build(process.argv[1]));`;
  const start = () => run([process.execPath, "--input-type=module", "-e", code, root]);
  const runs = [start(), start(), start()];
  expect((await Promise.all(runs)).map(({ stdout }) => stdout.trim()).sort()).toEqual(["false", "false", "true"]);
  writeFileSync(`${root}/node_modules/.cache/rsmirror/build.lock`, String(runs[0].child.pid));
  expect(await build(root)).toBe(false);
});
