// A day of usage events, from a SUSHI response to a COUNTER report.
import { once } from "node:events";
import { closeSync, createReadStream, openSync, readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { CONTEXT_OBJECTS, contextObject } from "../dist/usage/events.js";
import { RESPONSE_END, responseStart } from "../dist/usage/sushi.js";
import { inTurn, measure, measureOurs, rsmirror } from "./measure.js";
import { BARE_SAX } from "./scale.bench.js";

const DAY = "2024-03-05";
const ITEMS = 100_003;

/** One event in ten is a robot's. No visitor comes back to an item, so every other event counts. */
function writeResponse(path, count) {
  const file = openSync(path, "w");
  const requestor = { id: "bench", name: "Bench", email: "bench@example.org" };
  const request = { requestor, name: "Daily Report v1", release: "urn:isbot", begin: DAY, end: "2024-03-06" };
  let text = `${responseStart(request)}<Report>${CONTEXT_OBJECTS}`;
  for (let n = 0; n < count; n++) {
    const item = (n * 7919) % ITEMS;
    const browser = `Mozilla/5.0 (X11; Linux x86_64; rv:${n % 997}.0) Gecko/20100101 Firefox/${n % 997}.0`;
    text += contextObject({
      id: n.toString(16).padStart(32, "0"),
      time: Date.parse(DAY) + Math.floor((n / count) * 86_400) * 1000,
      download: n % 3 === 0,
      item: `oai:repo.example:${item}`,
      url: `https://repo.example/${n % 3 === 0 ? "pdf" : "abs"}/${item}`,
      user: (n % 200_003).toString(16).padStart(32, "0"),
      subnet: `192.0.${n % 256}.0`,
      agent: n % 10 === 0 ? "Googlebot/2.1" : browser,
      referrer: n % 2 === 0 ? "https://search.example/" : undefined,
      resolver: "https://repo.example/",
    });
    if (text.length < 1e6) continue;
    writeFileSync(file, text);
    text = "";
  }
  writeFileSync(file, `${text}</context-objects></Report>${RESPONSE_END}`);
  closeSync(file);
}

export async function usage(bench, count = 1_000_000) {
  bench.needRoom(count * (2200 + 300 * bench.fewRuns), 100);
  const path = `${bench.newDirectory()}/response.xml`;
  writeResponse(path, count);
  // nginx refuses a POST for a file.
  const server = createServer((_, response) => createReadStream(path).pipe(response)).listen(0, "127.0.0.1");
  await once(server, "listening");
  const who = ["--requestor-id", "bench", "--requestor-name", "Bench", "--requestor-email", "bench@example.org"];
  const url = `http://127.0.0.1:${server.address().port}/`;
  const times = await inTurn(bench.fewRuns, {
    async rsmirror() {
      const dir = bench.newDirectory();
      const harvest = await measureOurs(["usage", "harvest", url, dir, "--from", DAY, "--to", DAY, ...who], {
        events: count,
      });
      const command = rsmirror("usage", "report", dir, "--from", "2024-03");
      const report = await measure(["sh", "-c", 'exec "$@" >report.json', "sh", ...command], dir);
      const counts = readFileSync(`${dir}/report.json`, "utf8").matchAll(
        /"Total_Item_Investigations":\{"2024-03":(\d+)/g,
      );
      const total = [...counts].reduce((sum, [, number]) => sum + Number(number), 0);
      if (total !== count * 0.9) throw new Error(`The report has ${total} investigations, not ${count * 0.9}`);
      for (const [name, run] of Object.entries({ harvest, report }))
        console.error(`  ${name}: ${run.seconds.toFixed(1)} s, ${Math.round(run.memory / 1e6)} MB`);
      return { seconds: harvest.seconds + report.seconds, memory: Math.max(harvest.memory, report.memory) };
    },
    sax: () => measure([process.execPath, BARE_SAX, path]),
  }).finally(() => server.close());
  const work = `A day of ${count.toLocaleString("en")} usage events, harvested and reported`;
  const { seconds, memory } = times.rsmirror;
  const ratio = seconds / times.sax.seconds;
  const beside = `a bare sax pass: ${times.sax.seconds.toFixed(2)} s`;
  bench.report(work, times.rsmirror, beside, ratio.toFixed(2), "300 MB and 2 or less", memory <= 300e6 && ratio <= 2);
}

export const cases = { usage };
