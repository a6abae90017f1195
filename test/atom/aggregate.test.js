import { expect, test } from "vitest";
import { audit, inspect, sync } from "../../dist/index.js";
import { eventually, published, SMALL, served } from "../serve/support.js";
import { readTree, tempDir } from "../support/mirror.js";
import { Source } from "../support/source.js";
import { at, entry, feed, inline, previous, site, tombstone } from "./support.js";

const ID = "https://id.example/r/3";

test("a mirror of a mirror of a mirror has the files, ids, times and URLs of both kinds of source", async () => {
  const source = await Source.of({ "/a.txt": "a", "/b/c.csv": "c", "/d.jpeg": "d" });
  const { server, run, dir, file } = await site();
  for (const path of ["/d/3.pdf", "/d/3.rdf", "/d/img/a.jpeg", "/get?8"]) server.routes.set(path, path);
  const annex = `<link rel="enclosure" type="application/pdf" href="/get?8" dct:isFormatOf="${ID}#annex"/>`;
  const rule = (second, more) =>
    entry(
      ID,
      second,
      `<content type="application/pdf" src="/d/3.pdf"/><link rel="enclosure" type="image/jpeg" href="/d/img/a.jpeg"/>${more}`,
    );
  const described = entry("urn:described", 1, '<link type="application/rdf+xml" href="/d/3.rdf"/>');
  const first = rule(1, annex) + inline("urn:inline", 2) + file("urn:gone", 3, "/gone") + described;
  server.routes.set("/feed", feed(first));
  await run({ url: source.url });
  await run();

  const options = { contact: "mirror@example.org" };
  const upper = await served(dir, options, SMALL);
  const [middle, bottom] = [tempDir(), tempDir()];
  await sync({ url: `${upper.url}feed/current`, dir: middle });
  const lower = await served(middle, options, SMALL);
  const expectCopies = async (files) => {
    await eventually(() => upper.metric("held_files")).toBe(files);
    await published(dir);
    await lower.ping(`${upper.url}feed/current`);
    await eventually(() => lower.metric("held_files")).toBe(files);
    await published(middle);
    expect(await sync({ url: `${lower.url}feed/current`, dir: bottom })).toMatchObject({ ok: true, warnings: [] });
    expect([readTree(middle), readTree(bottom)]).toEqual([readTree(dir), readTree(dir)]);
  };
  await expectCopies(9);

  source.put("/a.txt", "changed");
  source.delete("/b/c.csv");
  await upper.ping(source.url);
  server.routes.set("/1", feed(first)).set("/feed", feed(previous("/1") + tombstone("urn:gone", 4) + rule(5, "")));
  await upper.ping(`${server.url}/feed`);
  await expectCopies(6);

  let text = "";
  for (let path = "feed/current"; path; ) {
    const page = await lower.read(path);
    text += page;
    path = /rel="prev-archive" href="[^"]*(feed\/\d+)"/.exec(page)?.[1];
  }
  const latest = text.split("\n").find((line) => line.includes(`<id>${ID}</id>`));
  expect(latest).toContain(`<dct:modified>${at(5).replace(".000", "")}<`);
  expect(latest).toContain(`dct:source="${server.url}/d/img/a.jpeg"`);
  for (const id of ["urn:gone", `${source.url}/b/c.csv`]) expect(text).toContain(`<at:deleted-entry ref="${id}"`);
  for (const { url } of [upper, lower]) {
    expect((await inspect({ target: `${url}feed/current`, all: true })).problems).toEqual([]);
  }
  expect(await audit({ dir: bottom })).toMatchObject({ ok: true, found: 0 });
});

test("authors, rights and titles pass through two aggregates, as text", async () => {
  const { server, run, dir } = await site();
  const item = (id, more) => `<entry><id>${id}</id><updated>${at(1)}</updated><content>x</content>${more}</entry>`;
  const xhtml = (markup) => `<h:div xmlns:h="http://www.w3.org/1999/xhtml">${markup}</h:div>`;
  const crowd = Array.from({ length: 3000 }, (_, n) => `<author><name>Author ${n}</name></author>`).join("");
  server.routes.set(
    "/feed",
    `<feed xmlns="http://www.w3.org/2005/Atom"><id>urn:feed</id><title type="html">&lt;b>Laws&lt;/b></title>
    <updated>${at(1)}</updated><author><name>Office</name><uri>/about</uri></author><rights>Crown</rights>
    <contributor><name>Clerk</name></contributor>
    ${item("urn:inherits", '<title type="html">Caf&amp;eacute; &lt;i>A&lt;/i> &amp;lt; B&lt;script>x()&lt;/script></title>')}
    ${item(
      "urn:own",
      `<title>&lt;b> is a tag</title><summary type="xhtml">${xhtml("<h:p>One</h:p><h:p>T<h:b>w</h:b>o &amp;lt;</h:p>")}</summary>
      <author><name>A &amp; B</name><uri>javascript:x()</uri></author><contributor><name>C</name></contributor>
      <rights type="html"><![CDATA[<a href="https://licence.example/by">Some rights</a>]]></rights>
      <link rel="license" href="https://licence.example/by"/><category term="tax"/>`,
    )}
    ${item("urn:carried", "<source><id>urn:first</id><author><name>First</name></author><rights>Free</rights></source>")}
    ${item("urn:crowd", crowd)}</feed>`,
  );
  await run();
  const upper = await served(dir);
  const middle = tempDir();
  await sync({ url: `${upper.url}feed/current`, dir: middle });

  const office = `<author><name>Office</name><uri>${server.url}/about</uri></author>`;
  for (const aggregate of [upper, await served(middle)]) {
    const lines = (await aggregate.read("feed/current")).split("\n");
    const parts = (id) => lines.find((line) => line.startsWith(`<entry><id>${id}<`)).split("<source>");
    const [inherits, source] = parts("urn:inherits");
    expect(inherits).toContain(`<title>Café A &lt; B</title><summary></summary>${office}<rights>Crown</rights>`);
    expect(source).toContain("<id>urn:feed</id><title>Laws</title>");
    expect(source).toContain(`${office}<contributor><name>Clerk</name></contributor><rights>Crown</rights>`);
    expect(parts("urn:own")[0]).toContain(
      "<title>&lt;b&gt; is a tag</title><summary>One Two &amp;lt;</summary><author><name>A &amp; B</name></author>" +
        "<contributor><name>C</name></contributor><rights>Some rights (https://licence.example/by)</rights>" +
        '<link rel="license" href="https://licence.example/by"/><category term="tax"/>',
    );
    expect(parts("urn:carried")[0]).toContain("<author><name>First</name></author><rights>Free</rights>");
    expect(parts("urn:carried")[1]).toContain("<id>urn:first</id>");
    expect(parts("urn:crowd")[0]).toContain("Author 500<");
    expect(parts("urn:crowd")[0]).not.toContain("Author 1000<");
  }
});
