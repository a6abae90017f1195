// Harvests from a provider that makes its records up as it goes, in a process of its own.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { fileURLToPath } from "node:url";
import { installed, inTurn, measure, measureOurs, shell } from "./measure.js";

const PROVIDER = fileURLToPath(new URL("oai-pmh-provider.js", import.meta.url));
/** BENCH_RECORDS gives another size. `oai_pmh` is run on a hundredth of it. */
const RECORDS = Number(process.env.BENCH_RECORDS) || 2_400_000;

async function withProvider(work) {
  const child = spawn(process.execPath, [PROVIDER], { stdio: ["pipe", "pipe", "inherit"] });
  try {
    const port = Number((await once(child.stdout, "data"))[0]);
    await work((count, pageSize) => `http://127.0.0.1:${port}/${count}/${pageSize}/oai`);
  } finally {
    child.kill();
  }
}

function harvest(bench, url, count) {
  bench.needRoom(count * 7000, count);
  return measureOurs(["sync", url, bench.newDirectory()], { created: count });
}

async function speed(bench) {
  if (!installed("oai_pmh")) throw new Error("First: apt-get install libhttp-oai-perl");
  const count = Math.ceil(RECORDS / 100);
  await withProvider(async (urlOf) => {
    for (const pageSize of [100, 1000]) {
      const url = urlOf(count, pageSize);
      const times = await inTurn(bench.fewRuns, {
        rsmirror: () => harvest(bench, url, count),
        oai_pmh: () =>
          measure(
            shell(`oai_pmh ${url} >out; test $(grep -c 'identifier: oai:' out) = ${count}`),
            bench.newDirectory(),
          ),
      });
      const work = `${count.toLocaleString("en")} OAI-PMH records, ${pageSize} a page`;
      bench.compare(work, times.rsmirror, "oai_pmh, into one file", times.oai_pmh, 1);
    }
  });
}

function memory(bench) {
  return withProvider(async (urlOf) => {
    const count = Math.ceil(RECORDS / 10);
    const tenth = await harvest(bench, urlOf(count, 1000), count);
    const whole = await harvest(bench, urlOf(RECORDS, 1000), RECORDS);
    const work = `A harvest of ${RECORDS.toLocaleString("en")} OAI-PMH records`;
    bench.compareMemory(work, whole, count.toLocaleString("en"), tenth);
  });
}

export const cases = { "oai-speed": speed, "oai-memory": memory };
