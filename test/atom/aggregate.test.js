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
