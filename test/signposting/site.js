import { ls, sync } from "../../dist/index.js";
import { collect, readTree, tempDir } from "../support/mirror.js";
import { Server } from "../support/server.js";
import { md5, time, urlset } from "../support/xml.js";

export const html = (head, body = "", headers = {}) => ({
  body: `<!doctype html><html><head><title>Record</title>${head}</head><body>${body}</body></html>`,
  headers: { "content-type": "text/html", ...headers },
});
export const item = (href, type = "application/pdf") => `<link rel="item" href="${href}" type="${type}">`;

/** A sitemap of landing pages, and a mirror that follows their links. With `dated`, each page has a `lastmod`. */
export async function site({ dated = true } = {}) {
  const server = await Server.start();
  const dir = tempDir();
  const pages = new Map();
  let clock = 0;
  server.routes.set("/sitemap.xml", () =>
    urlset(
      {},
      [...pages].map(([path, entry]) => ({ loc: server.url + path, ...entry })),
    ),
  );
  const file = (path, body = `%PDF ${path}`, headers = { etag: `"v${md5(body)}"` }) =>
    server.routes.set(path, { body, headers });
  /** `answer` is the page, or the paths of its files. */
  const page = (path, answer, entry) => {
    for (const href of Array.isArray(answer) ? answer : []) if (!server.routes.has(href)) file(href);
    server.routes.set(path, Array.isArray(answer) ? html(answer.map((href) => item(href)).join("")) : answer);
    pages.set(path, { lastmod: dated ? time(++clock) : undefined, ...entry });
  };
  const run = (more) => sync({ url: `${server.url}/sitemap.xml`, dir, retries: 0, follow: ["item"], ...more });
  const held = async () => (await collect(ls({ dir }))).map(({ url }) => url.slice(server.url.length));
  const asked = () =>
    server
      .takeRequests()
      .flatMap(({ path, status }) => (path === "/sitemap.xml" ? [] : `${path} ${status}`))
      .sort();
  return { server, dir, pages, page, file, run, held, asked, tree: () => readTree(dir) };
}
