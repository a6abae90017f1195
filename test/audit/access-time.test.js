import { chownSync, readFileSync, statSync, utimesSync } from "node:fs";
import { expect, test } from "vitest";
import { COMMAND, run } from "../support/mirror.js";
import { works } from "../support/system.js";
import { brief, manyFiles, mirrored, rot } from "./support.js";

const LONG_AGO = new Date("2001-01-01");
/** Root, which now counts as the owner of its own files only. */
const NOT_THE_OWNER = ["setpriv", "--bounding-set=-fowner", "--inh-caps=-fowner"];

test.runIf(process.platform === "linux")("an audit leaves the access times of the files alone", async ({ skip }) => {
  const files = { ...manyFiles(100), "/large": "x".repeat(3_000_000) };
  const { dir, at } = await mirrored(files);
  const paths = Object.keys(files).map(at);
  for (const path of paths) utimesSync(path, LONG_AGO, statSync(path).mtime);
  const accessed = () => paths.filter((path) => statSync(path).atime > LONG_AGO);
  const { json } = await run([...COMMAND, "audit", dir, "--offline", "--json"]);
  expect([json.intact, accessed()]).toEqual([101, []]);
  readFileSync(paths[0]);
  skip(accessed().length === 0, "this file system records no access");
});

const asRoot = test.runIf(process.getuid() === 0 && works(...NOT_THE_OWNER, "true"));

asRoot("another user's files are audited", async () => {
  const files = manyFiles(300);
  const { dir, at } = await mirrored(files);
  rot(at("/f/50"));
  for (const path of Object.keys(files).slice(1)) chownSync(at(path), 65_534, 65_534);
  const { json } = await run([...NOT_THE_OWNER, ...COMMAND, "audit", dir, "--offline", "--json"]);
  expect([json.intact, brief(json)]).toEqual([299, ["corrupt /f/50"]]);
});

asRoot("the user's own files keep their access times among those of another", async () => {
  const files = manyFiles(300);
  const { dir, at } = await mirrored(files);
  const paths = Object.keys(files).map(at);
  const own = paths.filter((_, n) => n % 2 === 1);
  for (const path of paths) {
    if (own.includes(path)) utimesSync(path, LONG_AGO, statSync(path).mtime);
    else chownSync(path, 65_534, 65_534);
  }
  const { json } = await run([...NOT_THE_OWNER, ...COMMAND, "audit", dir, "--offline", "--json"]);
  expect([json.intact, own.filter((path) => statSync(path).atime > LONG_AGO)]).toEqual([300, []]);
});
