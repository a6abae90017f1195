// A long chain of Atom archives. Every entry links the same small file, and gets a copy of its own.
import { createHash } from "node:crypto";
import { mkdirSync, writeFileSync } from "node:fs";
import { measureOurs } from "./measure.js";
import { time } from "./sources.js";

const PAGE = 500;
const BODY = "A small document.\n";

async function collected(bench, count) {
  const { root, url } = bench.nginx;
  const name = `atom-${count}`;
  bench.needRoom(count * 6000, count);
  mkdirSync(`${root}/${name}`, { recursive: true });
  writeFileSync(`${root}/${name}/body.txt`, BODY);
  const content = `<content type="text/plain" src="body.txt" hash="md5:${createHash("md5").update(BODY).digest("hex")}"/>`;
  for (let page = 0; page < count / PAGE; page++) {
    const entries = Array.from({ length: PAGE }, (_, n) => {
      return `<entry><id>https://id.example/${page}/${n}</id><updated>${time(page * PAGE + n)}</updated>${content}</entry>`;
    });
    const link = page > 0 ? `<link rel="prev-archive" href="${page - 1}.xml"/>` : "";
    const text = `<feed xmlns="http://www.w3.org/2005/Atom"><id>urn:${name}</id>${link}${entries.join("\n")}</feed>`;
    writeFileSync(`${root}/${name}/${page}.xml`, text);
  }
  const args = ["sync", `${url}/${name}/${count / PAGE - 1}.xml`, bench.newDirectory(), "--concurrency", 16];
  const run = await measureOurs(args, { created: count });
  console.error(`  chain of ${count}: ${run.seconds.toFixed(1)} s, ${Math.round(run.memory / 1e6)} MB`);
  return run;
}

async function atom(bench) {
  const tenth = await collected(bench, 20_000);
  bench.compareMemory("A chain of 200,000 Atom entries", await collected(bench, 200_000), "20,000", tenth);
}

export const cases = { atom };
