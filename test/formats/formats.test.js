import { execFileSync } from "node:child_process";
import { readdirSync, readFileSync, rmSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { expect, onTestFinished, test } from "vitest";
import { log, status } from "../../dist/index.js";
import { Mirror } from "../../dist/mirror/mirror.js";
import { FORMAT } from "../../dist/mirror/state/records.js";
import { collect, readTree, rsmirror, tempDir } from "../support/mirror.js";
import { reportOf, totals } from "../usage/support.js";
import { scene } from "./scene.js";

const SAMPLES = fileURLToPath(new URL("../../fixtures/formats/", import.meta.url));

test.each(readdirSync(SAMPLES))("what a release wrote opens whole, and carries on: %s", async (sample) => {
  const dir = tempDir();
  execFileSync("tar", ["-xzf", SAMPLES + sample, "--no-same-owner", "-C", dir]);
  const { hashed, hashless, other, advance, env, close } = await scene();
  onTestFinished(close);
  const run = async (...args) => (await rsmirror([...args, "--json"], { env })).json;
  const downloads = () => [...hashed.takeDownloads(), ...hashless.takeDownloads()];
  const formats = async () => [
    JSON.parse(readFileSync(`${dir}/.rsmirror/mirror.json`, "utf8")).format,
    await Mirror.use({ dir }, { mode: "read" }, ({ state }) => state.meta.get("format")),
  ];
  const [written, stored] = [Number.parseInt(sample, 10), readTree(`${dir}/.rsmirror`)];
  advance();
  const { oldestVerification, runs, ...found } = await status({ dir });
  expect(found).toMatchObject({ files: 6, pending: 1 });
  const { started } = runs.find(({ command }) => command === "audit") ?? runs.at(-1);
  expect(Date.parse(oldestVerification)).toBeGreaterThan(Date.parse(started));
  expect(await collect(log({ dir }))).toHaveLength(12);
  expect(totals(await reportOf(dir))).toEqual({ "oai:repo:1": [2, 2, 2, 2] });

  hashless.put("/b", "/b two");
  expect(await run("sync", dir, "--dry-run")).toMatchObject({ created: 1, updated: 1, deleted: 0 });
  expect([await formats(), readTree(`${dir}/.rsmirror`)]).toEqual([[written, written], stored]);
  downloads();
  other.takePaths();

  expect(await run("sync", dir)).toMatchObject({ ok: true, created: 1, updated: 1, deleted: 0, warnings: [] });
  expect([downloads(), other.takePaths()]).toEqual([["/failed", "/b"], ["/feed"]]);
  expect(readTree(dir)).toMatchObject({ ...hashed.files(), ...hashless.files() });
  expect(await formats()).toEqual([FORMAT, FORMAT]);
  expect(await run("audit", dir)).toMatchObject({ ok: true, intact: 7 });

  rmSync(`${dir}/.rsmirror/state`, { recursive: true });
  downloads();
  expect(await run("sync", dir)).toMatchObject({ ok: true, adopted: 6 });
  expect(downloads()).toEqual([]);
});
