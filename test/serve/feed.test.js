import { DOMParser, onErrorStopParsing } from "@xmldom/xmldom";
import { expect, test } from "vitest";
import { Source } from "../support/source.js";
import { md5, time } from "../support/xml.js";
import { caughtUp, eventually, mirrorOf, numbered, SMALL, served } from "./support.js";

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
