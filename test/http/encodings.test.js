import { brotliCompressSync, constants, deflateRawSync, deflateSync } from "node:zlib";
import { expect, test } from "vitest";
import { sync } from "../../dist/index.js";
import { readTree, tempDir } from "../support/mirror.js";
import { seeded } from "../support/soak.js";
import { Source } from "../support/source.js";
import { urlset } from "../support/xml.js";

const brotli = (body) => brotliCompressSync(body, { params: { [constants.BROTLI_PARAM_QUALITY]: 2 } });
const coded = (coding, body) => ({ body, headers: { "content-encoding": coding } });

test.each([
  ["br", brotli],
  ["deflate", deflateSync],
  ["deflate", deflateRawSync],
])("a long list that is given as the URL may come in %s, and so may its files (%#)", async (coding, encode) => {
  const source = await Source.of({ "/a": "a" });
  const random = seeded("padding");
  const padding = Array.from({ length: 100_000 }, () => random(1e6).toString(36)).join("");
  const list = urlset({}, [{ loc: `${source.url}/a` }]).replace("<url>", `<!--${padding}--><url>`);
  source.hooks.set("/list", coded(coding, encode(list))).set("/a", coded(coding, encode("a")));
  const dir = tempDir();
  expect(await sync({ url: `${source.url}/list`, dir })).toMatchObject({ ok: true, warnings: [] });
  expect(readTree(dir)).toEqual(source.files());
  expect(source.takePaths()).toEqual(["/list", "/a"]);
});

test.each([
  [
    "only begins like deflate",
    coded("deflate", Buffer.concat([deflateRawSync("a"), Buffer.from("more")])),
    /after its end/,
  ],
  ["is empty, and so no deflate", coded("deflate", ""), /damaged/],
  ["has five codings", coded("br, br, br, br, br", brotli(brotli(brotli(brotli(brotli("a")))))), /more than 4/],
])("a body that %s is not kept", async (_, answer, message) => {
  const source = await Source.of({ "/a": "a" }, { hash: null });
  source.hooks.set("/a", answer);
  const dir = tempDir();
  const { failures } = await sync({ url: source.url, dir });
  expect(failures).toMatchObject([{ code: "content-encoding", message: expect.stringMatching(message) }]);
  expect(readTree(dir)).toEqual({});
});

test("the limit on a document's inflation holds for a Content-Encoding too", async () => {
  const source = await Source.of();
  const padding = `<a>${"a".repeat(1000)}</a>`.repeat(54_000);
  source.hooks.set("/list", coded("br", brotli(urlset({}).replace("</urlset>", `${padding}$&`))));
  await expect(sync({ url: `${source.url}/list`, dir: tempDir() })).rejects.toThrow(/more than 250 times/);
});
