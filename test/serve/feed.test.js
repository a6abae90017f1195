import { DOMParser, onErrorStopParsing } from "@xmldom/xmldom";
import { expect, test } from "vitest";
import { forget, inspect, sync } from "../../dist/index.js";
import { readTree, tempDir } from "../support/mirror.js";
import { Server } from "../support/server.js";
import { Source } from "../support/source.js";
import { md5, time } from "../support/xml.js";
import { caughtUp, eventually, mirrorOf, numbered, published, SMALL, served } from "./support.js";

const children = (parent, name) => [...parent.childNodes].filter((node) => node.nodeName === name);
const textOf = (parent, name) => children(parent, name)[0]?.textContent;
const attributesOf = (node) => node && Object.fromEntries([...node.attributes].map(({ name, value }) => [name, value]));
const linkOf = (parent, rel) =>
  children(parent, "link")
    .map(attributesOf)
    .find((link) => link.rel === rel)?.href;

/** The pages of the chain, oldest first. */
async function pagesOf(server) {
  const pages = [];
  for (let url = `${server.url}feed/current`; url; url = linkOf(pages[0].feed, "prev-archive")) {
    const text = await (await fetch(url)).text();
    const feed = new DOMParser({ onError: onErrorStopParsing }).parseFromString(
      text,
      "application/xml",
    ).documentElement;
    const events = [
      ...children(feed, "at:deleted-entry").map((node) => ({
        node,
        id: node.getAttribute("ref"),
        time: node.getAttribute("when"),
        deleted: true,
      })),
      ...children(feed, "entry").map((node) => ({ node, id: textOf(node, "id"), time: textOf(node, "updated") })),
    ];
    pages.unshift({ url, text, feed, events: events.sort((a, b) => Date.parse(a.time) - Date.parse(b.time)) });
  }
  return pages;
}

test("every source is in one chain, whose times increase and whose archives stay as they are", async () => {
  const [first, second] = [await Source.of(numbered(7)), await Source.of({ "/a&b'c": "query" })];
  const dir = await mirrorOf(first, second);
  const early = await served(dir, {}, SMALL);
  const before = await pagesOf(early);
  await early.close();
  first.put("/f0.txt", "changed");
  first.delete("/f1.txt");
  for (const n of [1, 2, 3]) second.put(`/new${n}`, "new");
  const server = await served(dir, { listen: new URL(early.url).host }, SMALL);
  await eventually(() => server.metric("changes_total")).toBe(5);
  await caughtUp(server, dir, first, second);
  const pages = await pagesOf(server);

  const withoutNext = ({ url, text }) => [url, text.replace(/<link rel="next-archive".*\n/, "")];
  expect(before).toHaveLength(3);
  expect(pages.slice(0, 2).map(withoutNext)).toEqual(before.slice(0, 2).map(withoutNext));
  expect(new Set(pages.map(({ feed }) => textOf(feed, "id"))).size).toBe(1);
  expect(pages.map(({ feed }) => children(feed, "fh:archive").length)).toEqual([1, 1, 1, 1, 0]);
  expect(pages.map(({ feed }) => linkOf(feed, "next-archive"))).toEqual([
    ...pages.slice(1, 4).map(({ url }) => url),
    undefined,
    undefined,
  ]);
  expect((await server.get("feed/4")).status).toBe(404);

  const events = pages.flatMap((page) => page.events);
  const times = events.map((event) => Date.parse(event.time));
  expect([times.length, times.every((value, index) => value > (times[index - 1] ?? 0))]).toEqual([13, true]);
  const [created, updated] = events.filter(({ id }) => id === `${first.url}/f0.txt`).map(({ node }) => node);
  expect(textOf(updated, "published")).toBe(textOf(created, "updated"));
  expect([textOf(created, "dct:modified"), linkOf(updated, "via")]).toEqual([time(10), `${first.url}/f0.txt`]);
  expect(attributesOf(children(updated, "content")[0])).toEqual({
    src: `${server.url}files/${first.folder}/f0.txt`,
    type: "text/plain",
    hash: `md5:${md5("changed")}`,
    "dct:source": `${first.url}/f0.txt`,
  });
  const tombstones = events.filter(({ deleted }) => deleted);
  expect(tombstones.map(({ id, node }) => [id, textOf(children(node, "source")[0], "id")])).toEqual([
    [`${first.url}/f1.txt`, `${first.url}/`],
  ]);
  expect(events.map(({ id }) => id)).toContain(`${second.url}/a&b'c`);
});

const ID = "https://id.example/r/2024:3";

/** A feed of these entries. Each file's content is its name and the entry's version. */
function publish(server, entries, tombstones = []) {
  const entry = ({ id, version = 1, enclosures = [] }, index) => {
    const file = (name) => {
      const [path, body] = [`/d${index}/${name}`, `${id} ${name} ${version}`];
      server.routes.set(path, body);
      return `="${path}" hash="md5:${md5(body)}"`;
    };
    return `<entry><id>${id}</id><title>Rule &lt;3&gt;</title><summary/>
      <published>${time(1)}</published><updated>${time(version)}</updated>
      <content type="application/pdf" src${file("main.pdf")}/>
      <link rel="alternate" type="application/rdf+xml" href${file("about.rdf")}/>
      ${enclosures.map((name) => `<link rel="enclosure" type="image/png" href${file(name)}/>`).join("")}</entry>`;
  };
  server.routes.set(
    "/feed",
    `<feed xmlns="http://www.w3.org/2005/Atom" xmlns:at="http://purl.org/atompub/tombstones/1.0">
    <id>tag:${server.folder},2024:rules</id><title/><updated>${time(9)}</updated>
    ${tombstones.map((id) => `<at:deleted-entry ref="${id}" when="${time(9)}"/>`).join("")}${entries.map(entry).join("")}</feed>`,
  );
}

test("entries keep their ids, times and files down a chain of mirrors, in both forms", async () => {
  const agency = await Server.start();
  const [url, dir] = [`${agency.url}/feed`, tempDir()];
  const odd = "tag:agency.example,2024:å/&amp;x";
  publish(agency, [{ id: ID, enclosures: ["img/a.png", "b.png"] }, { id: odd }, { id: `${ID}0` }]);
  await sync({ url, dir });
  const server = await served(dir, { contact: "mirror@example.org" }, SMALL);
  const downs = [
    { url: `${server.url}feed/current`, dir: tempDir() },
    { url: server.url, dir: tempDir(), map: { [`${server.url}files/`]: "." } },
  ];
  const expectCopies = async (files) => {
    await eventually(() => server.metric("held_files")).toBe(files);
    await published(dir);
    for (const down of downs) {
      expect(await sync(down)).toMatchObject({ ok: true, warnings: [] });
      expect(readTree(down.dir)).toEqual(readTree(dir));
    }
  };
  await expectCopies(8);
  publish(agency, [{ id: ID, version: 2, enclosures: ["img/a.png"] }, { id: odd }], [`${ID}0`]);
  await server.ping(url);
  await expectCopies(5);

  const events = (await pagesOf(server)).flatMap((page) => page.events);
  expect(events.map(({ id, deleted }) => (deleted ? `no ${id}` : id)).slice(3)).toEqual([ID, `no ${ID}0`]);
  const { node } = events[3];
  expect(["title", "published", "dct:modified"].map((name) => textOf(node, name))).toEqual([
    "Rule <3>",
    time(1),
    time(2),
  ]);
  expect([linkOf(node, "via"), textOf(children(node, "source")[0], "id")]).toEqual([
    `${agency.url}/d0/main.pdf`,
    `tag:${agency.folder},2024:rules`,
  ]);
  for (const down of downs) expect((await inspect({ target: down.url, all: true })).problems).toEqual([]);

  await eventually(() => forget({ url, dir, delete: true }).then(({ ok }) => ok, String)).toBe(true);
  await expectCopies(0);
});

test("an id that two sources hold is deleted only when both have removed it", async () => {
  const agencies = [await Server.start(), await Server.start()];
  const [dir, down] = [tempDir(), tempDir()];
  for (const [index, agency] of agencies.entries()) {
    publish(agency, [{ id: ID, version: index + 1 }]);
    await sync({ url: `${agency.url}/feed`, dir });
  }
  const server = await served(dir);
  for (const [agency, left] of [
    [agencies[1], [`${ID} about.rdf 1`, `${ID} main.pdf 1`]],
    [agencies[0], []],
  ]) {
    publish(agency, [], [ID]);
    await server.ping(`${agency.url}/feed`);
    await eventually(() => server.metric("held_files")).toBe(left.length);
    await published(dir);
    await sync({ url: `${server.url}feed/current`, dir: down });
    expect(Object.values(readTree(down)).sort()).toEqual(left);
  }
});
