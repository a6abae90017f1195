import { writeFileSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { audit, inspect } from "../../dist/index.js";
import { landingPage } from "../../dist/protocols/oai-pmh/landing-page.js";
import { Response } from "../../dist/protocols/oai-pmh/response.js";
import { collect, readTree, rsmirror, tempDir } from "../support/mirror.js";
import { codes } from "../support/sync.js";
import { envelope, mirrorFor, OAI, Provider } from "./support.js";

const record = (metadata, id = "x") =>
  `<record><header><identifier>${id}</identifier><datestamp>2024-01-01</datestamp></header><metadata>${metadata}</metadata></record>`;
const list = (records, namespaces) => envelope(`<ListRecords>${records}</ListRecords>`, 0, namespaces);

async function read(text, size = Number.POSITIVE_INFINITY) {
  const bytes = Buffer.from(text);
  const chunks = [];
  for (let at = 0; at < bytes.length; at += size) chunks.push(bytes.subarray(at, at + size));
  const problems = [];
  const response = new Response({ onProblem: (code) => problems.push(code) });
  const entries = (await collect(response.entries(chunks))).flat();
  return { entries, problems, response, payload: /<metadata>(.*)<\/metadata>/s.exec(entries[0]?.document)?.[1] };
}

describe("a record's file", () => {
  test("has the namespaces that it inherits and uses, wherever they were declared", async () => {
    const inner = '<d:a xsi:type="t:date">1</d:a><m:record xmlns:m="urn:m"/>';
    const { entries } = await read(
      list(record(`<d:dc>${inner}</d:dc>`), ' xmlns:t="urn:t" xmlns:d="urn:d" xmlns:u="urn:u"'),
    );
    expect(entries[0].document).toBe(
      `<?xml version="1.0" encoding="UTF-8"?>\n<record xmlns="${OAI}">\n<header>\n  <identifier>x</identifier>\n` +
        '  <datestamp>2024-01-01</datestamp>\n</header>\n<metadata><d:dc xmlns:d="urn:d" xmlns:t="urn:t" ' +
        `xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance">${inner}</d:dc></metadata>\n</record>\n`,
    );
    const local = record(`\n  <d:dc xmlns:t='urn:t' xmlns:d="urn:d">${inner}</d:dc>\n`);
    expect((await read(envelope(`<GetRecord>${local}</GetRecord>`))).entries[0].document).toBe(entries[0].document);
  });

  test.each([Number.POSITIVE_INFINITY, 1, 7])("keeps what its XML means, in chunks of %d", async (size) => {
    const given = `<a xmlns="urn:a" b="1&#10;2\n'&quot;">é <i>&lt;</i> <![CDATA[&#1;<]]>&#13;&#10;<!-- c --><?p q?><e></e></a>`;
    const { payload, problems } = await read(list(record(given)), size);
    expect([payload, problems]).toEqual([
      `<a xmlns="urn:a" b="1&#10;2 '&quot;">é <i>&lt;</i> &amp;#1;&lt;&#13;\n<!-- c --><?p q?><e/></a>`,
      [],
    ]);
  });

  test("stays out of the protocol's namespace under a prefixed envelope", async () => {
    const prefixed = list(record("<a/>"))
      .replace(/<(\/?)(?!a\/)(?=[A-Za-z])/g, "<$1o:")
      .replace("xmlns=", "xmlns:o=");
    expect((await read(prefixed)).payload).toBe('<a xmlns=""/>');
  });

  test.each([
    ['<a xmlns="">\x01\x0b&#x1F;&#0;&#xD800;</a>', `<a xmlns="">${"\ufffd".repeat(5)}</a>`, "forbidden-character"],
    ['<a xmlns="">R&D</a>', '<a xmlns="">R&amp;D</a>', "bare-ampersand"],
    ["<dc:a/>", '<dc:a xmlns:dc="http://purl.org/dc/elements/1.1/"/>', "undeclared-prefix"],
  ])("is well-formed for %j", async (given, expected, code) => {
    const { payload, problems } = await read(list(record(given)));
    expect([payload, problems[0]]).toEqual([expected, code]);
  });

  test("is read between a script's notices, and beside a broken record", async () => {
    const body = `${record("<a><b></a>", "1")}${record("<a/>", "2")}<resumptionToken>a&amp;b</resumptionToken>`;
    const { entries, response } = await read(`<b>Notice</b>: x<br />\n${list(body)}\n<b>Notice</b>: y`);
    expect([entries.map(({ identifier }) => identifier), response.token, response.flaw.code]).toEqual([
      ["2"],
      "a&b",
      "malformed",
    ]);
  });

  test("stays in its directory whatever the identifier, and shares no name", async () => {
    const provider = await Provider.of(0);
    for (const id of ["../../x", "..", "a/b?c#d", "a_b_c_d", "é%2F+'", "x".repeat(3000)]) provider.put(id, "t");
    const { dir, run, held } = mirrorFor(provider);
    expect([(await run()).ok, held()]).toEqual([true, provider.titles()]);
    for (const path of Object.keys(readTree(dir))) expect(path).toMatch(/^[^/]+\/oai\/oai_dc\/..\/[^/]+\.xml$/);
  });
});

describe("the landing page", () => {
  const ids = (...urls) => urls.map((url) => `<identifier>${url}</identifier>`).join("");
  const [page, handle, doi] = ["https://repo.example/items/1", "http://hdl.handle.net/1/2", "https://doi.org/10.1/x"];
  test.each([
    [ids(doi, handle, "https://repo.example/a.pdf", page), page],
    [ids("https://publisher.example/a", doi, handle), handle],
    [`${ids("https://repo.example/1/a.pdf", doi)}<relation>${page}</relation>`, page],
    [`${ids("ISBN 1")}<relation>https://publisher.example/a</relation>`, undefined],
    ['<identifier identifierType="DOI">10.1/x</identifier>', doi],
    [`<relatedItem>${ids(page)}</relatedItem><location><url>${handle}</url></location>`, handle],
    [`<datafield tag="856"><subfield code="u">${page}</subfield></datafield>`, page],
    [`<field element="identifier" qualifier="uri">${page}</field>`, page],
    [`<element name="identifier"><element name="uri"><field name="value">${page}</field></element></element>`, page],
  ])("of %s", async (metadata, expected) => {
    const { entries } = await read(list(record(`<a>${metadata}</a>`)));
    expect(landingPage(entries[0].mentions, "oai.repo.example")).toBe(expected);
  });

  test("of each changed record leads to its files, as DSpace has them", async () => {
    const provider = await Provider.of(0);
    const publish = (n, files, title = "t") => {
      provider.put(n, title, { more: `<dc:identifier>${provider.url}/handle/1/${n}</dc:identifier>` });
      provider.routes.set(`/handle/1/${n}`, { status: 301, headers: { location: `/items/${n}` } });
      const link = files.map(
        (name) => `<${provider.url}/bitstreams/${name}/download> ; rel="item" ; type="application/pdf"`,
      );
      provider.routes.set(`/items/${n}`, {
        headers: { "content-type": "text/html", link: link.join(" , ") },
        body: "<html></html>",
      });
      for (const name of files) {
        provider.routes.set(`/bitstreams/${name}/download`, { status: 302, headers: { location: `/content/${name}` } });
        provider.routes.set(`/content/${name}`, { headers: { etag: `"${name}"` }, body: `%PDF ${name}` });
      }
    };
    const { dir, run } = mirrorFor(provider, { follow: ["item"] });
    const files = () =>
      Object.values(readTree(dir))
        .filter((text) => text.startsWith("%PDF"))
        .sort();
    const pages = () => provider.takePaths().filter((path) => path.startsWith("/items"));
    for (const n of [1, 2, 3]) publish(n, [`${n}a`]);
    provider.put(4, "without a page");
    expect([(await run()).ok, files()]).toEqual([true, ["%PDF 1a", "%PDF 2a", "%PDF 3a"]]);
    expect([(await run()).ok, pages()]).toEqual([true, []]);
    publish(1, ["1b"], "changed");
    provider.remove(2);
    expect([(await run()).ok, pages(), files()]).toEqual([true, ["/items/1"], ["%PDF 1b", "%PDF 3a"]]);
    expect([await run({ baselineEvery: 0 }), files()]).toMatchObject([
      { ok: true, deleted: 0 },
      ["%PDF 1b", "%PDF 3a"],
    ]);
  });

  test("may fail, and its record is still stored, updated and repaired, and keeps its files", async () => {
    const provider = await Provider.of(0);
    const put = (title) => provider.put(1, title, { more: `<dc:identifier>${provider.url}/items/1</dc:identifier>` });
    const { dir, run } = mirrorFor(provider, { follow: ["item"] });
    const held = () =>
      Object.values(readTree(dir))
        .map((text) => /title>([^<]*)/.exec(text)?.[1] ?? text)
        .sort();
    const failures = [
      { code: "http-404", message: expect.stringContaining(`its landing page ${provider.url}/items/1`) },
    ];
    put("first");
    expect([await run(), held()]).toMatchObject([{ ok: false, created: 1, failures }, ["first"]]);
    const link = `<${provider.url}/1.pdf>; rel="item"`;
    provider.routes.set("/items/1", { headers: { "content-type": "text/html", link }, body: "<html></html>" });
    provider.routes.set("/1.pdf", { body: "%PDF" });
    expect([await run(), held()]).toMatchObject([{ ok: true, created: 1 }, ["%PDF", "first"]]);
    provider.routes.delete("/items/1");
    for (const title of ["second", "third"]) {
      put(title);
      expect([await run(), held()]).toMatchObject([{ ok: false, updated: 1, failures }, ["%PDF", title]]);
    }
    const path = Object.keys(readTree(dir)).find((name) => !name.endsWith(".pdf"));
    writeFileSync(`${dir}/${path}`, "rot");
    expect([await audit({ dir, repair: true }), held()]).toMatchObject([{ repaired: 1 }, ["%PDF", "third"]]);
    expect(await run()).toMatchObject({ ok: false, failures });
  });
});

describe("inspect", () => {
  test("shows the formats, the sets, the granularity and the deletion policy", async () => {
    const provider = await Provider.of(25, { deletedRecord: "no", granularity: "days" });
    const { code, stdout } = await rsmirror(["inspect", provider.base]);
    expect([code, stdout]).toEqual([
      0,
      expect.stringMatching(/Records +25.*YYYY-MM-DD\n.*no \(not.*other .*b:sub +Set b:sub/s),
    ]);
    Object.assign(provider, { deletedRecord: "never", sets: [] }).put(0, "<", { time: 0 });
    const { ok, repository, problems } = await inspect({ target: `${provider.base}?verb=Identify` });
    expect([ok, repository.sets, codes(problems)]).toEqual([false, [], ["invalid-identify", "unusable-record"]]);
  });

  test("checks a saved response", async () => {
    const target = `${tempDir()}/response.xml`;
    writeFileSync(target, list(record("<a/>") + record("<a/>").replace("2024-01-01", "today")));
    expect(await inspect({ target })).toMatchObject({
      root: "OAI-PMH",
      entries: 2,
      problems: [{ code: "invalid-datestamp" }],
    });
  });
});
