// Writes ResourceSync Sources for nginx to serve.
import { createHash, hash, randomBytes } from "node:crypto";
import { closeSync, mkdirSync, openSync, utimesSync, writeFileSync, writeSync } from "node:fs";
import { dirname } from "node:path";

const PART_SIZE = 50_000;
const NAMESPACES =
  'xmlns="http://www.sitemaps.org/schemas/sitemap/0.9" xmlns:rs="http://www.openarchives.org/rs/terms/"';

export const time = (seconds) => new Date(Date.UTC(2024, 0, 1) + seconds * 1000).toISOString().replace(".000", "");

/** As at arXiv: directories of a few thousand files. */
export const nameOf = (n) => `${String(Math.floor(n / 2000)).padStart(4, "0")}/${String(n).padStart(7, "0")}.pdf`;

let edition = 0;

/** Each file gets a new time in the past, which is what nginx makes its validators from. */
export function writeFile(path, chunks) {
  mkdirSync(dirname(path), { recursive: true });
  const descriptor = openSync(path, "w");
  for (const chunk of chunks) writeFileSync(descriptor, chunk);
  closeSync(descriptor);
  const date = new Date(time(++edition));
  utimesSync(path, date, date);
}

export function writeDocument(path, md, entries, root = "urlset") {
  writeFile(
    path,
    (function* () {
      yield `<?xml version="1.0" encoding="UTF-8"?>\n<${root} ${NAMESPACES}>\n<rs:md ${md}/>\n`;
      let text = "";
      for (const entry of entries) {
        text += entry;
        if (text.length < 1_000_000) continue;
        yield text;
        text = "";
      }
      yield `${text}</${root}>\n`;
    })(),
  );
}

export function entryOf(base, { path, md5, length, clock = 0 }, more = "") {
  const fixity = md5 === undefined ? "" : `hash="md5:${md5}" length="${length}" type="application/pdf"`;
  return `<url><loc>${base}${path}</loc><lastmod>${time(clock)}</lastmod><rs:md ${fixity}${more}/></url>\n`;
}

/** Writes the Source Description and Capability List of a Source under `/name/`, and returns the URL to sync. */
export function writeSource({ url, root }, name, capabilities) {
  const pointer = (capability) =>
    `<url><loc>${url}/${name}/${capability}.xml</loc><rs:md capability="${capability}"/></url>\n`;
  writeDocument(`${root}/${name}/.well-known/resourcesync`, 'capability="description"', [pointer("capabilitylist")]);
  writeDocument(`${root}/${name}/capabilitylist.xml`, 'capability="capabilitylist"', capabilities.map(pointer));
  return `${url}/${name}/.well-known/resourcesync`;
}

/** `entry(n)` gives the text of each of `count` entries, or "" to leave one out. Past `partSize` there is an index. */
export function writeResourceList({ url, root }, name, count, entry, { clock = 0, partSize = PART_SIZE } = {}) {
  const md = `capability="resourcelist" at="${time(clock)}"`;
  function* entries(start) {
    for (let n = start; n < Math.min(start + partSize, count); n++) yield entry(n);
  }
  if (count <= partSize) return writeDocument(`${root}/${name}/resourcelist.xml`, md, entries(0));
  const parts = [];
  for (let start = 0; start < count; start += partSize) {
    writeDocument(`${root}/${name}/resourcelist-${parts.length}.xml`, md, entries(start));
    parts.push(`<sitemap><loc>${url}/${name}/resourcelist-${parts.length}.xml</loc></sitemap>\n`);
  }
  writeDocument(`${root}/${name}/resourcelist.xml`, md, parts, "sitemapindex");
}

/** Real files of random bytes. Returns `{path, md5, length}` of each. */
export function writeRandomFiles({ root }, name, count, length) {
  return Array.from({ length: count }, (_, n) => {
    const path = `/${name}/${nameOf(n)}`;
    const digest = createHash("md5");
    mkdirSync(dirname(root + path), { recursive: true });
    const descriptor = openSync(root + path, "w");
    for (let left = length; left > 0; left -= 1 << 24) {
      const bytes = randomBytes(Math.min(left, 1 << 24));
      digest.update(bytes);
      writeSync(descriptor, bytes);
    }
    closeSync(descriptor);
    return { path, md5: digest.digest("hex"), length };
  });
}

/** A resource that nginx answers with its own path. With `clock`, a revision of it, which is written as a file. */
export function tinyResource({ root }, name, n, clock) {
  const path = `/${name}/tiny/${nameOf(n)}`;
  const body = clock === undefined ? path : `${path} ${clock}`;
  if (clock !== undefined) writeFile(root + path, [body]);
  return { path, md5: hash("md5", body), length: body.length, clock };
}
