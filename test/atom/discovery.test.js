import { expect, test } from "vitest";
import { sync } from "../../dist/index.js";
import { readTree, tempDir } from "../support/mirror.js";
import { Server } from "../support/server.js";
import { time, urlset } from "../support/xml.js";

test("a page's feed comes before a plain sitemap, but not for a source that is mirrored by its sitemap already", async () => {
  const site = await Server.start();
  const entry = `<entry><id>urn:one</id><updated>${time(0)}</updated><content>from the feed</content></entry>`;
  site.routes.set("/feed", `<feed xmlns="http://www.w3.org/2005/Atom"><id>urn:feed</id>${entry}</feed>`);
  site.routes.set("/sitemap.xml", urlset({}, [{ loc: `${site.url}/page` }]));
  site.routes.set("/page", "from the sitemap");
  site.routes.set("/", "<html></html>");
  const [earlier, later] = [tempDir(), tempDir()];
  await sync({ url: site.url, dir: earlier });
  site.routes.set("/", '<html><link rel="alternate" type="application/atom+xml" href="/feed"></html>');
  for (const dir of [earlier, later]) expect(await sync({ url: site.url, dir })).toMatchObject({ ok: true });
  expect(Object.values(readTree(earlier))).toEqual(["from the sitemap"]);
  expect(Object.values(readTree(later))).toEqual(["from the feed"]);
});
