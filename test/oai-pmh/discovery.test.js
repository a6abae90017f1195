import { expect, test } from "vitest";
import { status } from "../../dist/index.js";
import { envelope, mirrorFor, Provider } from "./support.js";

const urlset = (body) =>
  `<urlset xmlns="http://www.sitemaps.org/schemas/sitemap/0.9" xmlns:rs="http://www.openarchives.org/rs/terms/">${body}</urlset>`;

async function site(head = "") {
  const provider = await Provider.of(2);
  provider.routes.set("/robots.txt", `User-agent: *\nCrawl-delay: 0.01\nSitemap: ${provider.url}/list.xml`);
  provider.routes.set("/list.xml", urlset(`${head}<url><loc>${provider.url}/page</loc></url>`));
  provider.routes.set("/page", "a page");
  return mirrorFor(provider);
}

const badVerb = envelope('<error code="badVerb"/>');

test.each([
  ["badVerb", undefined],
  ["400", { status: 400, body: badVerb }],
  ["404", { status: 404 }],
  ["422", { status: 422, body: "{}" }],
  ["500", { status: 500 }],
  ["a page", { headers: { "content-type": "text/html" }, body: "<html><p>R&D<p>Give a verb</html>" }],
])("a base URL that answers %s is preferred to the site's sitemap", async (_, answer) => {
  const { provider, run } = await site();
  provider.before = ({ verb }) => (verb ? undefined : answer);
  expect(await run()).toMatchObject({ ok: true, created: 2, warnings: [] });
});

test("a ResourceSync Source stays first", async () => {
  const { provider, run } = await site('<rs:md capability="resourcelist" at="2024-01-01"/>');
  expect([await run(), provider.takeVerbs()]).toMatchObject([{ ok: true, created: 1 }, []]);
});

test("a repository whose Identify fails is not replaced by a sitemap", async () => {
  const { provider, run } = await site();
  provider.before = ({ verb }) => verb && { status: 502 };
  await expect(run()).rejects.toMatchObject({ code: "http-502" });
});

test("a typed verb is left out, and a typed format and set count", async () => {
  const { provider, dir, run, held } = await site();
  provider.put(5, "t", { sets: ["a"] });
  await run({ url: `${provider.base}?verb=ListRecords&metadataPrefix=other&set=a` });
  await run({ url: `${provider.base}?set=a&metadataPrefix=other&verb=Identify` });
  expect(await run({ url: undefined })).toMatchObject({
    sets: [{ url: expect.stringMatching(/Prefix=other&set=a$/) }],
  });
  expect([held(), (await status({ dir })).sources.length]).toEqual([{ "oai:test:5": "t" }, 1]);
});

test("an ordinary site is asked once, and the message names what was looked for", async () => {
  const { provider, run } = mirrorFor(await Provider.of(0));
  provider.routes.set("/", "<html>Home</html>");
  await expect(run({ url: provider.url })).rejects.toThrow(/or OAI-PMH repository.*verb=Identify: HTTP 404/s);
  expect(provider.takePaths().filter((path) => path.includes("verb"))).toHaveLength(1);
});
