// Large listings and large mirrors, of tiny resources.
import { readFileSync, statSync, truncateSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { inTurn, measure, measureOurs } from "./measure.js";
import { entryOf, time, tinyResource, writeDocument, writeResourceList, writeSource } from "./sources.js";

export const BARE_SAX = fileURLToPath(new URL("bare-sax.js", import.meta.url));
const ARXIV = 2_400_000;

export async function mirrorOf(bench, name, count, capabilities, options) {
  const { nginx } = bench;
  bench.needRoom(count * 6000, count);
  writeResourceList(nginx, name, count, (n) => entryOf(nginx.url, tinyResource(nginx, name, n)), options);
  writeDocument(`${nginx.root}/${name}/changelist.xml`, `capability="changelist" from="${time(0)}"`, []);
  const dir = bench.newDirectory();
  const run = await measureOurs(["sync", writeSource(nginx, name, capabilities), dir, "--concurrency", 16], {
    created: count,
  });
  console.error(`  baseline of ${count}: ${run.seconds.toFixed(1)} s, ${Math.round(run.memory / 1e6)} MB`);
  return { name, count, dir, run };
}

/** Each edition of the listing has 100 resources updated, 100 gone and 100 new, spread over the whole. */
async function listing(bench) {
  const { nginx } = bench;
  const count = 500_000;
  const options = { partSize: Number.POSITIVE_INFINITY };
  const { name, dir } = await mirrorOf(bench, "listing", count, ["resourcelist"], options);
  const changed = new Map();
  const times = await inTurn(bench.fewRuns, {
    rsmirror: (run) => {
      for (let n = 2 * run; n < count; n += count / 100) {
        changed.set(n, entryOf(nginx.url, tinyResource(nginx, name, n, run + 1)));
        changed.set(n + 1, "");
      }
      const entry = (n) => changed.get(n) ?? entryOf(nginx.url, tinyResource(nginx, name, n));
      writeResourceList(nginx, name, count + 100 * (run + 1), entry, { ...options, clock: run + 1 });
      return measureOurs(["sync", dir], { created: 100, updated: 100, deleted: 100, unchanged: count - 200 });
    },
    sax: () => measure([process.execPath, BARE_SAX, `${nginx.root}/${name}/resourcelist.xml`]),
  });
  bench.compare(
    "A changed listing of 500,000, compared and applied",
    times.rsmirror,
    "a bare sax pass",
    times.sax,
    1.6,
  );
}

/** A day at arXiv: 1,000 created, 800 updated and 200 deleted, the last two all over the mirror. */
function dayOfChanges({ nginx }, { name, count, dir }, day) {
  const entries = Array.from({ length: 2000 }, (_, k) => {
    const n = k < 1000 ? count + day * 1000 + k : (k - 1000) * (count / 1000) + day;
    const change = k < 1000 ? "created" : k % 5 === 0 ? "deleted" : "updated";
    const clock = day * 86_400 + k + 1;
    const resource = tinyResource(nginx, name, n, change === "updated" ? clock : undefined);
    return entryOf(nginx.url, { ...resource, clock }, ` change="${change}" datetime="${time(clock)}"`);
  });
  const window = `from="${time(day * 86_400)}" until="${time((day + 1) * 86_400)}"`;
  writeDocument(`${nginx.root}/${name}/changelist.xml`, `capability="changelist" ${window}`, entries);
  return measureOurs(["sync", dir], { created: 1000, updated: 800, deleted: 200 });
}

/** The statuses of the requests that a run with nothing to do makes. */
async function idle({ nginx }, args) {
  truncateSync(nginx.log);
  const run = await measureOurs(args, { created: 0, updated: 0, deleted: 0 });
  return { ...run, requests: readFileSync(nginx.log, "utf8").trim().split("\n") };
}

async function arxiv(bench) {
  const both = ["resourcelist", "changelist"];
  const hundredth = await mirrorOf(bench, "hundredth", ARXIV / 100, both);
  const tenth = await mirrorOf(bench, "tenth", ARXIV / 10, both);
  const whole = await mirrorOf(bench, "arxiv", ARXIV, both);
  const state = statSync(`${whole.dir}/.rsmirror/state/data.mdb`).size;
  bench.report(
    "Baseline, 2.4 million tiny files",
    whole.run,
    "",
    `${Math.round(ARXIV / whole.run.seconds)} files/s, state ${(state / 1e9).toFixed(2)} GB`,
  );
  bench.compareMemory("Memory, 2.4 million resources", whole.run, "240,000", tenth.run);

  const times = await inTurn(bench.fewRuns, {
    "2.4 million": (day) => dayOfChanges(bench, whole, day),
    "24,000": (day) => dayOfChanges(bench, hundredth, day),
  });
  bench.compare(
    "2,000 changes on a mirror of 2.4 million",
    times["2.4 million"],
    "on one of 24,000",
    times["24,000"],
    1.5,
  );

  const quiet = await idle(bench, ["sync", whole.dir]);
  bench.report(
    "Nothing changed, 2.4 million",
    quiet,
    "",
    `${quiet.requests.length} requests`,
    "5 or fewer",
    quiet.requests.length <= 5,
  );
  const weekly = await idle(bench, ["sync", whole.dir, "--baseline-every", 0]);
  const parts = weekly.requests.filter((line) => line.includes("resourcelist-"));
  const unread = parts.filter((line) => line.startsWith("304")).length;
  bench.report(
    "The same with a baseline due",
    weekly,
    "",
    `${unread} of ${parts.length} parts cost a 304`,
    "all",
    unread > 0 && unread === parts.length,
  );
}

export const cases = { listing, arxiv };
