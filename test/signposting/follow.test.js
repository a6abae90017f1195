import { rmSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { audit, ls, trash } from "../../dist/index.js";
import { collect } from "../support/mirror.js";
import { codes } from "../support/sync.js";
import { md5 } from "../support/xml.js";
import { html, item, site } from "./site.js";

test("mirrors the files of each page, and then visits only the pages that have changed", async () => {
  const { page, file, run, held, asked } = await site();
  page("/1", ["/a.pdf", "/b.pdf"]);
  page("/2", ["/c.pdf"]);
  expect(await run()).toMatchObject({ ok: true, created: 5, warnings: [] });
  expect(asked()).toEqual(["/1 200", "/2 200", "/a.pdf 200", "/b.pdf 200", "/c.pdf 200"]);
  expect(await run()).toMatchObject({ ok: true, created: 0, updated: 0 });
  expect(asked()).toEqual([]);
  file("/a.pdf", "%PDF revised");
  page("/1", ["/a.pdf", "/d.pdf"]);
  expect(await run()).toMatchObject({ ok: true, created: 1, updated: 2, deleted: 1 });
  expect(await held()).toEqual(["/1", "/2", "/a.pdf", "/c.pdf", "/d.pdf"]);
});

test("a file stays while any page links to it, and goes with the last", async () => {
  const { pages, page, run, held } = await site();
  for (const path of ["/1", "/2"]) page(path, ["/shared.pdf"]);
  page("/3", []);
  await run();
  page("/1", []);
  expect(await run()).toMatchObject({ ok: true, deleted: 0 });
  pages.delete("/2");
  expect(await run()).toMatchObject({ ok: true, deleted: 2 });
  expect(await held()).toEqual(["/1", "/3"]);
});

test("the guard counts the files that would go, with their pages or without", async () => {
  const { pages, page, run, held } = await site();
  const many = (prefix) => Array.from({ length: 12 }, (_, n) => `/${prefix}${n}.pdf`);
  page("/1", many("a"));
  page("/2", many("b"));
  await run();
  page("/1", []);
  for (const _ of [1, 2]) expect(await run()).toMatchObject({ ok: false, withheld: 12, deleted: 0 });
  expect(await run({ maxDelete: 12 })).toMatchObject({ ok: true, deleted: 12 });
  pages.delete("/2");
  expect(await run()).toMatchObject({ ok: false, withheld: 13, deleted: 0 });
  expect(await run({ maxDelete: 13 })).toMatchObject({ ok: true, deleted: 13 });
  expect(await held()).toEqual(["/1"]);
});

test.each([
  ["an error", { status: 500 }, "http-500"],
  ["a login form", { ...html(""), body: '<html><title>Sign in</title><input type="password">' }, "wrong-type"],
  ["a linkset that is gone", html('<link rel="linkset" href="/none">'), "linkset-unreadable"],
])("a page that gives %s deletes nothing", async (_, answer, code) => {
  const { page, run, held } = await site();
  page("/1", ["/a.pdf"]);
  await run();
  page("/1", answer);
  expect(await run()).toMatchObject({ ok: false, deleted: 0, failures: [{ code }] });
  expect(await held()).toEqual(["/1", "/a.pdf"]);
});

test("a restricted file fails alone, and is fetched once it is open", async () => {
  const { server, page, file, run, held } = await site();
  page("/1", ["/open.pdf", "/closed"]);
  server.routes.set("/closed", { status: 302, headers: { location: "/enter" } }).set("/enter", html("", "Log in"));
  expect(await run()).toMatchObject({ ok: false, failures: [{ url: `${server.url}/closed`, code: "wrong-type" }] });
  expect(await held()).toEqual(["/1", "/open.pdf"]);
  file("/closed");
  expect(await run()).toMatchObject({ ok: true, created: 1 });
});

test("one URL in several types is several files, each fetched with its Accept", async () => {
  const { server, dir, page, run, tree } = await site();
  const types = ["application/ld+json", "application/x-bibtex"];
  const link = types.map((type) => `</meta>; rel="describedby"; type="${type}"`).join(", ");
  page("/1", html('<link rel="cite-as" href="https://doi.example/1">', "", { link }));
  server.routes.set("/meta", ({ headers }) => ({
    body: headers.accept,
    headers: { "content-disposition": 'attachment; filename="m"' },
  }));
  expect(await run({ follow: ["item,describedby"] })).toMatchObject({ ok: true, created: 3 });
  expect(tree()).toMatchObject({
    [`${server.folder}/meta.ld.json`]: types[0],
    [`${server.folder}/meta.bibtex`]: types[1],
  });
  const of = { landingPage: `${server.url}/1`, citeAs: "https://doi.example/1" };
  const meta = { ...of, url: `${server.url}/meta`, filename: "m" };
  expect(await collect(ls({ dir, url: `${server.url}/1` }))).toMatchObject([of, meta, meta]);
});

test("pages without a date wait for their turn, and a new token in one changes nothing", async () => {
  const { dir, page, run, asked } = await site({ dated: false });
  let requests = 0;
  for (const n of [1, 2, 3, 4, 5]) {
    page(`/${n}`, [`/${n}.pdf`]);
    page(`/${n}`, () => html(item(`/${n}.pdf`), `Visitor number ${++requests}`));
  }
  await run();
  asked();
  expect(await run({ baselineEvery: 1e15 })).toMatchObject({ ok: true, updated: 0 });
  expect(asked()).toEqual([]);
  expect(await run({ baseline: true })).toMatchObject({ ok: true, updated: 0 });
  expect(asked().filter((line) => line.includes("pdf"))).toEqual([1, 2, 3, 4, 5].map((n) => `/${n}.pdf 304`));
  expect(await collect(trash({ dir }))).toEqual([]);
});

test("without following, a warning names the command, and that then gets the files", async () => {
  const { page, run, held } = await site();
  page("/1", ["/a.pdf"]);
  for (const _ of [1, 2]) expect(codes((await run({ follow: undefined })).warnings)).toEqual(["files-not-followed"]);
  expect(await run({ dryRun: true })).toMatchObject({ ok: true, created: 1 });
  expect(await held()).toEqual(["/1"]);
  expect(await run()).toMatchObject({ ok: true, created: 1, warnings: [] });
  expect(await run({ follow: [] })).toMatchObject({ ok: true, deleted: 0 });
  expect(await held()).toEqual(["/1", "/a.pdf"]);
});

test("filters choose files by their media type", async () => {
  const { page, file, run, held } = await site();
  file("/x").set("/y", "image");
  page("/1", html(item("/x") + item("/y", "image/png")));
  await run({ include: ["application/pdf"] });
  expect(await held()).toEqual(["/1", "/x"]);
  await run({ include: [], exclude: ["text/*"] });
  expect(await held()).toEqual(["/1", "/x", "/y"]);
});

test("an audit finds a lost file, and a repair fetches it", async () => {
  const { server, dir, page, run } = await site();
  page("/1", ["/a.pdf", "/b.pdf"]);
  await run();
  expect(await audit({ dir })).toMatchObject({ ok: true, checked: 3 });
  rmSync(join(dir, server.folder, "a.pdf"));
  expect(await audit({ dir })).toMatchObject({ ok: false, missing: 1 });
  expect(await audit({ dir, repair: true })).toMatchObject({ ok: true, repaired: 1 });
  expect(await audit({ dir })).toMatchObject({ ok: true, checked: 3 });
});

const base64 = (hex) => Buffer.from(hex, "hex").toString("base64");

test.each([
  ["Content-MD5 in hex", (sum) => ({ "content-md5": sum }), "hash-mismatch"],
  ["Content-MD5 in Base64", (sum) => ({ "content-md5": base64(sum) }), "hash-mismatch"],
  ["Digest", (sum) => ({ digest: `unixsum=1, MD5=${base64(sum)}` }), "hash-mismatch"],
  ["Repr-Digest", (sum) => ({ "repr-digest": `md5=:${base64(sum)}:` }), "hash-mismatch"],
  ["an ETag", (sum) => ({ etag: `"md5:${sum}"` }), undefined],
])("%s vouches for the bytes that match it", async (_, headers, code) => {
  const { dir, page, file, run } = await site();
  file("/good", "right", headers(md5("right")));
  file("/other", "wrong", headers(md5("right")));
  page("/1", ["/good", "/other"]);
  expect(codes((await run()).failures)).toEqual(code ? [code] : []);
  const vouched = (await collect(ls({ dir }))).filter(({ ownHash }) => !ownHash);
  expect(vouched).toMatchObject([{ url: expect.stringMatching(/good$/), hashes: { md5: md5("right") } }]);
});
