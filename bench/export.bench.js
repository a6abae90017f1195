// A bag of many tiny files, written and then checked by running the same export again.
import { measureOurs } from "./measure.js";
import { mirrorOf } from "./scale.bench.js";

async function exported(bench, count) {
  bench.needRoom(count * 12_000, count * 2);
  const { dir } = await mirrorOf(bench, `export-${count}`, count, ["resourcelist"]);
  const args = ["export", dir, bench.newDirectory(), "--format", "bagit"];
  const written = await measureOurs(args, { files: count, resumed: 0 });
  return { written, again: await measureOurs(args, { files: count, resumed: count }) };
}

async function exporting(bench) {
  const [tenth, whole] = [await exported(bench, 24_000), await exported(bench, 240_000)];
  bench.compareMemory("An export of 240,000 files as a bag", whole.written, "24,000", tenth.written);
  bench.compareMemory("The same again, which reads what is there", whole.again, "24,000", tenth.again);
}

export const cases = { export: exporting };
