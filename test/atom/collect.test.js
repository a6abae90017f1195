import { rmSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { audit, inspect, ls } from "../../dist/index.js";
import { collect } from "../support/mirror.js";
import { rounds, SOAK_TIMEOUT, seeded } from "../support/soak.js";
import { codes } from "../support/sync.js";
import { at, entry, feed, linked, site, tombstone } from "./support.js";

const ID = "https://id.example/r/3";

test("an entry's files change together, and a failure is retried behind a 304", async () => {
  const { server, publish, run, held, dir } = await site();
  const annex = `<link rel="enclosure" type="application/pdf" href="/get?f=8" dct:isFormatOf="${ID}#annex"/>`;
  server.routes.set("/d/3", "one").set("/get?f=8", "annex").set("/d/img/a.png", "png");
  await publish(entry(ID, 1, linked("/d/3", "one") + annex));
  const before = { "id.example/r/3.txt": "one", "id.example/r/3/annex.pdf": "annex" };
  expect(held()).toEqual(before);
  expect((await collect(ls({ dir })))[0]).toMatchObject({ url: `${server.url}/d/3`, lastmod: "2024-01-01T00:00:01Z" });
  const failed = await publish(entry(ID, 2, `${linked("/d/3", "two")}<link rel="enclosure" href="/d/img/a.png"/>`));
  expect(failed.failures).toMatchObject([
    { url: ID, code: "hash-mismatch", message: expect.stringContaining("feeds@example.org") },
  ]);
  expect(held()).toEqual(before);
  server.routes.set("/d/3", "two");
  expect(await run()).toMatchObject({ ok: true, created: 1, updated: 1, deleted: 1 });
  expect(held()).toEqual({ "id.example/r/3.txt": "two", "id.example/r/3/img/a.png": "png" });
  server.takeRequests();
  await run();
  expect(server.takeRequests()).toMatchObject([{ path: "/feed", status: 304 }]);
});

test("any id gets a name inside the mirror, and inline content is kept", async () => {
  const { publish, held } = await site();
  const xhtml = '<div xmlns="http://www.w3.org/1999/xhtml">a <b>b</b> &amp; c</div>';
  const result = await publish(
    entry("urn:x:../../y", 1, "<content>a &lt; b</content>") +
      entry("https://id.example", 1, '<content type="image/png">aGk=</content>') +
      entry("tag:a.example,2020:x", 1, `<content type="xhtml">${xhtml}</content>`) +
      entry("urn:stray", 1, '<link rel="enclosure" href="/elsewhere"/>'),
  );
  expect(codes(result.failures)).toEqual(["unnamed-enclosure"]);
  expect(held()).toEqual({
    "urn/x:../_../y.txt": "a < b",
    "id.example/index.png": "hi",
    "tag/a.example,2020:x.xhtml": expect.stringMatching(/^<div .*>a <b>b<\/b> &amp; c<\/div>$/),
  });
});

test("a complete feed deletes by absence under the guard, and a plain one never", async () => {
  const { publish, run, held } = await site();
  const one = entry("urn:a", 1, "<content>a</content>");
  await publish(one);
  expect(await publish("")).toMatchObject({ ok: true, deleted: 0 });
  expect(await publish("<fh:complete/>")).toMatchObject({ ok: false, withheld: 1 });
  expect(await run({ delete: false })).toMatchObject({ kept: 1 });
  expect(await run({ maxDelete: 1 })).toMatchObject({ ok: true, deleted: 1 });
  expect(await publish(`<fh:complete/>${one}`, { dryRun: true })).toMatchObject({ created: 1 });
  expect(held()).toEqual({});
  await run();
  expect(held()).toEqual({ "urn/a.txt": "a" });
});

test("a feed is found from a page, may move, and may not change its id", async () => {
  const { server, run } = await site();
  const body = entry("urn:a", 1, "<content>a</content>");
  server.routes.set("/", '<html><link rel="alternate" type="application/atom+xml" href="/old"></html>');
  server.routes.set("/old", feed(body)).set("/feed", feed(body));
  expect(await run({ url: `${server.url}/` })).toMatchObject({ created: 1 });
  server.routes.delete("/old");
  await run();
  expect(await run({ url: undefined })).toMatchObject({ ok: true, created: 0, deleted: 0 });
  server.routes.set("/feed", feed("", "urn:other"));
  await expect(run()).rejects.toMatchObject({ code: "feed-id-changed" });
});

test("audit finds and repairs what is stale, missing and damaged", async () => {
  const { server, publish, held, dir } = await site();
  server.routes.set("/a", "a");
  const b = entry("urn:b", 1, "<content>b</content>");
  await publish(entry("urn:a", 1, linked("/a", "a")) + b + entry("urn:c", 1, "<content>c</content>"));
  expect(await audit({ dir })).toMatchObject({ ok: true, found: 0 });
  writeFileSync(`${dir}/urn/a.txt`, "x");
  rmSync(`${dir}/urn/b.txt`);
  server.routes.set("/feed", feed(b + entry("urn:c", 2, "<content>C</content>")));
  expect(await audit({ dir })).toMatchObject({ ok: false, found: 3 });
  expect(await audit({ dir, repair: true })).toMatchObject({ ok: true, remaining: 0 });
  expect(held()).toEqual({ "urn/a.txt": "a", "urn/b.txt": "b", "urn/c.txt": "C" });
});

test("inspect applies the checklist along the chain", async () => {
  const { server } = await site();
  server.routes.set("/feed", feed(`<link rel="prev-archive" href="/1"/>${entry(ID, 1, '<content src="/a"/>')}`));
  server.routes.set("/1", feed(entry(ID, 2, `<published>${at(3)}</published>`), "urn:other"));
  const { ok, problems } = await inspect({ target: `${server.url}/feed` });
  expect(ok).toBe(false);
  expect(codes(problems)).toEqual(expect.arrayContaining(["no-md5", "out-of-order", "feed-id-differs"]));
});

test("any history converges, through ties, faults, compaction and new chains", { timeout: SOAK_TIMEOUT }, async () => {
  const random = seeded("atom histories");
  for (let round = 0; round < rounds(5); round++) {
    const { server, publish, run, held } = await site();
    const last = new Map();
    let events = [];
    let time = 0;
    let chain = 0;
    for (let step = 0; step < 8; step++) {
      for (let count = random(7); count > 0; count--) {
        const name = `e${random(8)}`;
        time += last.get(name)?.time === time ? 1 : random(2);
        const text = random(4) === 0 ? undefined : `${name} ${random(3)}`;
        const event = { name, time, text, path: `/${name}/${random(2)}` };
        events.push(event);
        last.set(name, event);
        server.routes.set(event.path, text);
      }
      if (random(4) === 0) {
        events = events.filter((event) => last.get(event.name) === event);
        chain++;
      }
      const xml = ({ name, time, text, path }) =>
        text ? entry(`urn:${name}`, time, linked(path, text)) : tombstone(`urn:${name}`, time);
      let body = "";
      for (let start = 0; start < events.length; start += 3) {
        server.routes.set(`/${chain}/${start}`, feed(body));
        const link = start > 0 ? `<link rel="prev-archive" href="/${chain}/${start}"/>` : "";
        body = [link, ...events.slice(start, start + 3).map(xml)].join("");
      }
      const paths = [...server.routes.keys()].filter((path) => path !== "/feed");
      for (let count = random(4); count > 0; count--) server.hooks.set(paths[random(paths.length)], { status: 404 });
      const { ok } = await publish(body);
      server.hooks.clear();
      if (!ok && random(2) === 0) continue;
      if (!ok) expect(await run()).toMatchObject({ ok: true });
      const alive = [...last.values()].filter(({ text }) => text);
      expect(held()).toEqual(Object.fromEntries(alive.map(({ name, text }) => [`urn/${name}.txt`, text])));
    }
  }
});
