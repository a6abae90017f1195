import { execFile } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { expect, test } from "vitest";
import { cleanEnv, readTrash, readTree, tempDir } from "./support/mirror.js";

const DEMO = fileURLToPath(new URL("../fixtures/demo.js", import.meta.url));

test("the demo mirrors, follows, damages and repairs, and can be run again", { timeout: 180_000 }, async () => {
  const directory = tempDir();
  const run = () =>
    promisify(execFile)(process.execPath, [DEMO, directory], { env: cleanEnv({ RSMIRROR_QUICK: "1" }) });
  await run();
  const { stdout, stderr } = await run();
  expect(stdout).toMatch(/In sync: 12 created.*In sync: 4 created, 2 updated, 2 deleted.*Damaged.*Repaired.*Complete/s);
  expect(stderr.match(/warning.*/g)).toEqual([expect.stringContaining("had been damaged")]);
  const output = join(directory, "demo-output");
  expect(stdout).toContain(join(output, "mirror"));
  expect(Object.keys(readTree(join(output, "mirror")))).toHaveLength(14);
  expect(Object.keys(readTrash(join(output, "mirror")))).toHaveLength(5);
  expect(readFileSync(join(output, "damaged.html"), "utf8")).toContain("src/2401.00001.tex");
});
