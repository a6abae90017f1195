import fc from "fast-check";
import { expect, test } from "vitest";
import { Message } from "../../dist/usage/sushi.js";
import { rounds, SEED } from "../support/soak.js";
import { event, eventsOf } from "./support.js";

async function read(xml, shortcut) {
  const events = [];
  const message = new Message((object) => events.push(object.event(0)));
  // A space in the end tag means the same, and keeps every event with the parser.
  const text = shortcut ? xml : xml.replaceAll("</context-object>", "</context-object >");
  return message.read([Buffer.from(text)], { maxBytes: 1e6 }).then(
    () => events,
    ({ code, line }) => ({ code, line }),
  );
}

test("the shortcut for plain events reads what the parser reads, and fails on the same line", async () => {
  const one = (item) => event("2024-03-05T10:00:00Z", { item });
  const xml = eventsOf([..."1234"].map(one));
  const oddities = [
    "<a/>",
    "<a>",
    "</a>",
    "<",
    "&amp;",
    "&x;",
    "\r\n",
    "<identifier/>",
    "<![CDATA[x]]>",
    `<!--${one("5")}${one("6")}-->`,
    one("7"),
  ];
  const places = [...xml.matchAll(/>/g)].flatMap(({ index }) => [index + 1, index + 3]);
  expect(await read(xml, true)).toHaveLength(4);
  await fc.assert(
    fc.asyncProperty(fc.constantFrom(...places), fc.constantFrom(...oddities), async (at, oddity) => {
      const changed = xml.slice(0, at) + oddity + xml.slice(at);
      expect(await read(changed, true)).toEqual(await read(changed, false));
    }),
    { seed: SEED, numRuns: rounds(1000) },
  );
});
