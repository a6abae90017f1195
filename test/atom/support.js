import { createHash } from "node:crypto";
import { sync } from "../../dist/index.js";
import { Mirror } from "../../dist/mirror/mirror.js";
import { readTree, tempDir } from "../support/mirror.js";
import { Server } from "../support/server.js";

export const md5 = (text) => createHash("md5").update(text).digest("hex");
export const at = (second) => new Date(Date.UTC(2024, 0, 1, 0, 0, second)).toISOString();

export const feed = (body, id = "tag:example.org,2024:feed") =>
  `<feed xmlns="http://www.w3.org/2005/Atom" xmlns:at="http://purl.org/atompub/tombstones/1.0"
    xmlns:fh="http://purl.org/syndication/history/1.0" xmlns:dct="http://purl.org/dc/terms/">
    <id>${id}</id><author><email>feeds@example.org</email></author>${body}</feed>`;
export const entry = (id, second, body) => `<entry><id>${id}</id><updated>${at(second)}</updated>${body}</entry>`;
export const tombstone = (id, second) => `<at:deleted-entry ref="${id}" when="${at(second)}"/>`;
export const linked = (path, text) => `<content type="text/plain" src="${path}" hash="md5:${md5(text)}"/>`;
/** An entry whose content is its time. */
export const inline = (id, second) => entry(id, second, `<content>${second}</content>`);
export const previous = (path) => `<link rel="prev-archive" href="${path}"/>`;

/** A server and a mirror of its `/feed`. `publish` puts a feed there and syncs. */
export async function site() {
  const server = await Server.start();
  const dir = tempDir();
  const run = (more) => sync({ dir, url: `${server.url}/feed`, retries: 0, ...more });
  const publish = (body, more) => {
    server.routes.set("/feed", { body: feed(body), headers: { etag: `"${md5(body)}"` } });
    return run(more);
  };
  /** An entry whose content the server has at `path`. */
  const file = (id, second, path, text = path) => {
    server.routes.set(path, text);
    return entry(id, second, linked(path, text));
  };
  let start = 1;
  /** The rows since the last call, with their entries' ids. */
  const journal = () =>
    Mirror.use({ dir }, { mode: "read" }, ({ state }) => {
      const rows = [...state.journal.values({ start })];
      start = state.counter("journal") + 1;
      return rows.map(({ change, path, entry }) => `${change} ${path} ${entry}`);
    });
  return { server, dir, run, publish, file, journal, held: () => readTree(dir) };
}
