import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { fromBufferPromise } from "yauzl";
import { CORPUS, hasCorpus } from "../support/corpus.js";
import { collect, readTree, rsmirror, tempDir } from "../support/mirror.js";
import { Server } from "../support/server.js";
import { urlset } from "../support/xml.js";
import { zip } from "../support/zip.js";

async function membersOf(bytes) {
  const archive = await fromBufferPromise(bytes);
  const members = [];
  for await (const entry of archive.eachEntry()) {
    const body = Buffer.concat(await collect(await archive.openReadStreamPromise(entry)));
    members.push({ name: entry.fileName, body });
  }
  return members;
}

async function syncPackage(bytesFor, ...args) {
  const server = await Server.start();
  const dir = tempDir();
  server.routes.set("/package.zip", bytesFor(server));
  server.routes.set("/dump.xml", urlset({ capability: "resourcedump" }, [{ loc: `${server.url}/package.zip` }]));
  const { code, json } = await rsmirror(["sync", `${server.url}/dump.xml`, dir, "--json", ...args]);
  expect([code, json.packages.length]).toEqual([0, 1]);
  expect(new Set(server.takePaths())).toEqual(new Set(["/dump.xml", "/package.zip"]));
  return { server, json, tree: readTree(dir) };
}

test.skipIf(!hasCorpus).each([
  ["resync-1.0-output/rd_00000.zip", "http://localhost:8000/rs/source/redump/files", 4],
  ["cdl-dump/bitstream-package.zip", "http://example.com", 2],
])("%s is read as it is, and unpacked with its URLs moved to loopback", async (name, prefix, count) => {
  const bytes = readFileSync(join(CORPUS, "real", name));
  const untouched = await syncPackage(() => bytes, "--exclude", "**");
  expect(untouched.tree).toEqual({});

  const [manifest, ...files] = await membersOf(bytes);
  const { server, tree } = await syncPackage(({ url }) => {
    const moved = String(manifest.body).replaceAll(prefix, url);
    for (const [, loc] of moved.matchAll(/<loc>(.*?)<\/loc>/g)) expect(new URL(loc).origin).toBe(url);
    return zip([{ ...manifest, body: moved }, ...files]);
  });
  expect(files).toHaveLength(count);
  const pathOf = (member) => `${server.folder}/${member.replace(/^resources\//, "")}`;
  expect(tree).toEqual(Object.fromEntries(files.map((file) => [pathOf(file.name), String(file.body)])));
});
