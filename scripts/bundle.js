// Joins the compiled modules of the command, and those of its threads, into a few CommonJS files in dist/command/.
// Node loads these a tenth of a second sooner. The library and the dependencies stay as they are.
import { rmSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { build } from "rolldown";

const ENTRIES = { main: "dist/cli/main.js", worker: "dist/mirror/threads/worker.js" };
const dir = "dist/command";

/**
 * Resolves our own modules without their package.json. Its "type" would make a default import stand for all that
 * `require` returns, which is wrong where the dependency is an ES module. No dependency is imported for its side
 * effects, so a file of the bundle loads only those that it uses.
 */
const ownModules = {
  name: "own-modules",
  resolveId: (id, importer) =>
    !importer || id.startsWith(".")
      ? resolve(importer ? dirname(importer) : "", id)
      : { id, external: true, moduleSideEffects: false },
};

rmSync(dir, { recursive: true, force: true });
// One by one, so that a thread loads a single file.
for (const [name, path] of Object.entries(ENTRIES)) {
  await build({
    input: { [name]: path },
    platform: "node",
    plugins: [ownModules],
    output: { dir, format: "cjs", strict: true, entryFileNames: "[name].cjs", chunkFileNames: "[name]-[hash].cjs" },
  });
}
