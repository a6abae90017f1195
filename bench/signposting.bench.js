// A sitemap of landing pages without dates, each of which links one small file.
import { mkdirSync, writeFileSync } from "node:fs";
import { measureOurs } from "./measure.js";

const PART = 10_000;
const NAMESPACE = 'xmlns="http://www.sitemaps.org/schemas/sitemap/0.9"';

function publish({ root, url }, name, count) {
  const parts = Array.from({ length: count / PART }, (_, part) => {
    mkdirSync(`${root}/${name}/${part}`, { recursive: true });
    const entries = Array.from({ length: PART }, (_, n) => {
      const head = `<title>Work ${n}</title><link rel="item" href="tiny/${n}.txt" type="text/plain">`;
      writeFileSync(`${root}/${name}/${part}/${n}.html`, `<!doctype html><head>${head}</head><p>About work ${n}.`);
      return `<url><loc>${url}/${name}/${part}/${n}.html</loc></url>`;
    });
    writeFileSync(`${root}/${name}/${part}.xml`, `<urlset ${NAMESPACE}>${entries.join("\n")}</urlset>`);
    return `<sitemap><loc>${url}/${name}/${part}.xml</loc></sitemap>`;
  });
  writeFileSync(`${root}/${name}/index.xml`, `<sitemapindex ${NAMESPACE}>${parts.join("\n")}</sitemapindex>`);
  return `${url}/${name}/index.xml`;
}

async function followed(bench, count) {
  bench.needRoom(count * 16_000, count * 3);
  const args = ["sync", publish(bench.nginx, `pages-${count}`, count), bench.newDirectory(), "--concurrency", 16];
  const first = await measureOurs([...args, "--follow", "item"], { created: 2 * count });
  const second = await measureOurs(args, { created: 0, updated: 0, unchanged: 2 * count });
  for (const [name, { seconds, memory }] of Object.entries({ first, second }))
    console.error(`  ${name} sync of ${count}: ${seconds.toFixed(1)} s, ${Math.round(memory / 1e6)} MB`);
  return { first, second };
}

async function signposting(bench) {
  const tenth = await followed(bench, 10_000);
  const whole = await followed(bench, 100_000);
  bench.compareMemory("100,000 landing pages and their files", whole.first, "10,000", tenth.first);
  bench.compareMemory("The same again, with nothing changed", whole.second, "10,000", tenth.second);
}

export const cases = { signposting };
