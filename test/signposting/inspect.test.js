import { expect, test } from "vitest";
import { inspect } from "../../dist/index.js";
import { rsmirror } from "../support/mirror.js";
import { Server } from "../support/server.js";
import { Source } from "../support/source.js";
import { urlset } from "../support/xml.js";
import { DSpace, Signmap } from "./repositories.js";

test("inspect reads five pages from all over a sitemap, and none of their files", async () => {
  const site = await DSpace.of(18);
  site.hooks.set("/items/5", { status: 500 });
  for (let n = 0; n < 24; n++) site.attach(9);
  const { ok, pages } = await inspect({ target: site.url, retries: 0 });
  expect([ok, pages.map(({ url }) => url)]).toEqual([true, [1, 5, 9, 13, 17].map((n) => `${site.url}/items/${n}`)]);
  expect(pages.slice(0, 3)).toMatchObject([
    {
      citeAs: "https://hdl.example/123/1",
      count: 2,
      files: [{ rel: "describedby" }, { rel: "item", type: "application/pdf" }],
    },
    { count: 0, error: { code: "http-500" } },
    { count: 26, files: { length: 20 }, error: null },
  ]);
  expect(site.takePaths().filter((path) => /bitstreams|describedby/.test(path))).toEqual([]);
});

test("inspect names the command that would get the files", async () => {
  const site = await Signmap.of(2);
  const { stdout } = await rsmirror(["inspect", site.url]);
  expect(stdout).toContain(
    `Links to files on 2 of 2 sampled pages\n  ${site.url}work/1 (cite as https://doi.example/10.2/1)`,
  );
  expect(stdout).toContain(`    item ${site.url}file/1 application/pdf\n`);
  expect(stdout).toContain(`rsmirror sync ${site.url} DIR --follow item\n`);
});

test("inspect asks no other host than that of the list", async () => {
  const [site, other] = [await Server.start(), await Server.start("127.0.0.2")];
  site.routes.set("/sitemap.xml", urlset({}, [{ loc: `${other.url}/1` }]));
  const { pages } = await inspect({ target: `${site.url}/sitemap.xml`, allowHosts: ["127.0.0.2"] });
  expect([pages, other.requests]).toEqual([[], []]);
});

test("inspect asks for nothing that is listed as a file", async () => {
  const source = await Source.of({ "/a": "a", "/b.pdf": "b" });
  expect([(await inspect({ target: source.url })).pages, source.takeDownloads()]).toEqual([[], []]);
});
