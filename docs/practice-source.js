// The ResourceSync Source of getting-started.md. It offers the files of one folder, to this machine only.
// Usage: node practice-source.js FOLDER [PORT]. A new FOLDER is filled with three made-up files.
import { hash } from "node:crypto";
import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";

const [folder = "repository", port = "8642"] = process.argv.slice(2);
const SAMPLES = {
  "letter-1921.txt": "Dear Ada, the ship arrives on Tuesday.\n",
  "minutes-1954.txt": "The council agreed to repair the bridge.\n",
  "tides-1988.csv": "day,metres\n1,4.2\n2,4.5\n",
};

const names = () =>
  readdirSync(folder, { withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map(({ name }) => name);
const read = (name) => readFileSync(join(folder, name));
const pathOf = (name) => `/files/${encodeURIComponent(name)}`;
const origin = () => `http://127.0.0.1:${server.address().port}`;

const entry = (path, attributes) => `<url><loc>${origin()}${path}</loc><rs:md ${attributes}/></url>`;
const up = (path) => `<rs:ln rel="up" href="${origin()}${path}"/>`;
const urlset = (head, entries) => `<?xml version="1.0" encoding="UTF-8"?>
<urlset xmlns="http://www.sitemaps.org/schemas/sitemap/0.9" xmlns:rs="http://www.openarchives.org/rs/terms/">
${[head, ...entries].join("\n")}
</urlset>\n`;

function listed(name) {
  const bytes = read(name);
  return entry(pathOf(name), `hash="sha-256:${hash("sha256", bytes)}" length="${bytes.length}"`);
}

const documents = {
  "/.well-known/resourcesync": () =>
    urlset('<rs:md capability="description"/>', [entry("/capabilitylist.xml", 'capability="capabilitylist"')]),
  "/capabilitylist.xml": () =>
    urlset(`${up("/.well-known/resourcesync")}<rs:md capability="capabilitylist"/>`, [
      entry("/resourcelist.xml", 'capability="resourcelist"'),
    ]),
  "/resourcelist.xml": () =>
    urlset(
      `${up("/capabilitylist.xml")}<rs:md capability="resourcelist" at="${new Date().toISOString()}"/>`,
      names().map(listed),
    ),
};

const server = createServer(({ url }, response) => {
  if (Object.hasOwn(documents, url)) {
    return response.writeHead(200, { "content-type": "application/xml" }).end(documents[url]());
  }
  const name = names().find((name) => pathOf(name) === url);
  if (name === undefined) return response.writeHead(404).end();
  // Like a real repository, it lists files that it does not hand out.
  if (name.startsWith("restricted-")) return response.writeHead(403).end();
  response.end(read(name));
});

server.on("error", ({ message }) => {
  console.error(
    `Cannot start: ${message}. Stop the other program on that port, or give another port after the folder.`,
  );
  process.exitCode = 1;
});
server.listen(Number(port), "127.0.0.1", () => {
  if (!existsSync(folder)) {
    mkdirSync(folder, { recursive: true });
    for (const [name, text] of Object.entries(SAMPLES)) writeFileSync(join(folder, name), text);
  }
  console.log(`Serving the folder ${folder} at ${origin()}/`);
});
