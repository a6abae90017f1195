import { expect, test } from "vitest";
import { entry, inline, site } from "./support.js";

test("a dry run counts no file of an entry that cannot be collected", async () => {
  const { publish } = await site();
  await publish(inline("urn:x:0", 0));
  const entries = [
    entry("urn:x:1", 1, `<content>text</content><link rel="enclosure" href="/unnamed.png"/>`),
    entry("urn:x:2", 1, `<content src="mailto:someone@example.org"/>`),
    inline("urn:x:3", 1),
  ].join("");
  expect((await publish(entries, { dryRun: true })).planned).toEqual([{ action: "create", url: "urn:x:3" }]);
  expect(await publish(entries)).toMatchObject({ created: 1, failed: 2 });
});
