import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { createServer, request } from "node:http";
import { chromium } from "playwright-core";
import { expect, onTestFinished, test } from "vitest";
import { audit, forget, sync } from "../../dist/index.js";
import { Mirror } from "../../dist/mirror/mirror.js";
import { rot, tool } from "../audit/support.js";
import { rsmirror, tempDir } from "../support/mirror.js";
import { Source } from "../support/source.js";
import { eventually, mirrorOf, numbered, served } from "./support.js";

const executablePath = tool("chromium");
const HTML = { headers: { accept: "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8" } };
const MARKUP = `<img src=x onerror="document.title='ran'">`;

const pageOf = async (server) => (await server.get("", HTML)).text();
const textOf = async (server) =>
  (await pageOf(server)).replace(/<style>.*<\/style>|<[^>]*>/gs, " ").replace(/\s+/g, " ");

const change = (dir, work) =>
  Mirror.use({ dir }, { mode: "write" }, ({ state }) => state.transaction(() => work(state)));

const rename = (dir, source, name) =>
  change(dir, (state) =>
    state.saveSource({ ...[...state.sources.values()].find(({ url }) => url === `${source.url}/`), name }),
  );

test("a client that does not ask for HTML gets the three lines", async () => {
  const server = await served(await mirrorOf(await Source.of(numbered(1))));
  const lines = `A mirror kept by rsmirror.\nResourceSync: ${server.url}.well-known/resourcesync\nAtom: ${server.url}feed/current\n`;
  const java = "text/html, image/gif, image/jpeg, *; q=.2, */*; q=.2";
  for (const accept of ["*/*", "", "text/plain", "text/html;q=0.5, text/plain", "text/html; q=0", java]) {
    const response = await server.get("", { headers: { accept } });
    expect([accept, await response.text(), response.headers.get("vary")]).toEqual([accept, lines, "Accept"]);
  }
  expect((await server.get("", HTML)).headers.get("content-type")).toBe("text/html; charset=utf-8");
});

test("the state of a source follows its pulls", async () => {
  const source = await Source.of(numbered(2));
  const server = await served(await mirrorOf(source), { every: 200 });
  await eventually(() => textOf(server)).toContain(`${source.url}/ In sync just now 2 files, 12 B 0`);
  source.routes.set("/embargo.pdf", { status: 403 });
  source.put("/embargo.pdf", "later");
  await eventually(() => textOf(server)).toMatch(/Not in sync.* Incomplete .*embargo\.pdf HTTP 403 Forbidden, since/);
  source.lookUp = () => ({ status: 500 });
  await eventually(() => textOf(server)).toContain("Cannot sync HTTP 500");
  delete source.lookUp;
  source.routes.clear();
  await eventually(() => textOf(server)).toMatch(
    /In sync \w+ .*3 files.*Recent changes \S+ \S+ UTC created \S+embargo/,
  );
});

test("nothing of a private source is shown, even once it is forgotten", async () => {
  const [open, closed] = [await Source.of(numbered(1)), await Source.of({ "/secret-a": "a", "/secret-b": "b" })];
  closed.routes.set("/secret-b", { status: 404 });
  const dir = await mirrorOf(open);
  await sync({ url: closed.url, dir, token: "t" });
  await rename(dir, closed, "secret name");
  rot(`${dir}/${closed.folder}/secret-a`);
  const hidden = new RegExp(`secret|[:_]${new URL(closed.url).port}|corrupt|Damaged|404|href="report`);
  const server = await served(dir, { auditEvery: 3_600_000 });
  await eventually(() => textOf(server)).toMatch(/A private source Not republished Incomplete .*Needs attention/);
  expect(await pageOf(server)).toContain("f0.txt");
  expect((await pageOf(server)).replace(/<style>.*<\/style>/s, "")).not.toMatch(hidden);
  await server.close();

  const republished = await served(dir, { republish: [`${closed.url}/`] });
  await eventually(() => textOf(republished)).toMatch(/secret name.*secret-b.*Damaged.*1 corrupt.*secret-a/);
  await republished.close();

  await forget({ url: closed.url, dir });
  expect((await pageOf(await served(dir))).replace(/<style>.*<\/style>/s, "")).not.toMatch(hidden);
});

test("an audit by another process is shown, with no link to an older report", async () => {
  const source = await Source.of(numbered(2));
  const dir = await mirrorOf(source);
  const first = await served(dir, { auditEvery: 3_600_000 });
  await eventually(() => textOf(first)).toMatch(/Complete and intact .* 2 files checked, 2 intact\. Read the report/);
  await first.close();
  rot(`${dir}/${source.folder}/f0.txt`);
  await audit({ dir });
  expect(await textOf(await served(dir))).toMatch(/audit needs attention.*Damaged .* 1 intact, 1 corrupt\. Recent/);
});

test("a tolerated failure is counted apart, and a listed source that cannot be added is not passed over", async () => {
  const [source, down] = [await Source.of(numbered(2)), await Source.of()];
  source.routes.set("/f0.txt", { status: 403 });
  down.lookUp = () => ({ status: 500 });
  const config = `${tempDir()}/rsmirror.toml`;
  const tables = [`url = "${source.url}"\ntolerate = ["http-403"]`, `url = "${down.url}"\nname = "Secret"`];
  writeFileSync(config, tables.map((table) => `[[source]]\n${table}\n`).join(""));
  const { child } = rsmirror(["serve", tempDir(), "--config", config, "--listen", "0", "--json", "--retries", "0"]);
  const { url } = JSON.parse((await once(child.stdout, "data"))[0]);
  const server = { get: (path, init) => fetch(url + path, init) };
  await eventually(() => textOf(server)).toMatch(
    /1 of 2 sources is not.* In sync .* 0 1 tolerated A new source .* Not added/,
  );
  expect(await pageOf(server)).not.toContain("Secret");
});

test("the page does not grow with the mirror", async () => {
  const source = await Source.of(numbered(40));
  const dir = await mirrorOf(source);
  await change(dir, (state) => {
    const [{ id }] = state.sources.values();
    for (let n = 0; n < 3000; n++) {
      const url = `${source.url}/${n}${"long".repeat(100)}`;
      state.retries.put([id, url], { url, claims: [], code: "http-404", message: "", attempts: 1, since: 0 });
    }
  });
  // The pull hangs, and so leaves the list as it is.
  source.lookUp = () => () => {};
  const server = await served(dir);
  expect(await textOf(server)).toMatch(/Syncing .* 1,000 or more .* and more/);
  expect((await pageOf(server)).length).toBeLessThan(12_000);
});

/** A proxy that offers a server under /mirror/. */
async function underPath(target) {
  const proxy = createServer((incoming, response) => {
    if (!incoming.url.startsWith("/mirror/")) return response.writeHead(404).end();
    const forwarded = request(target() + incoming.url.slice("/mirror/".length), { headers: incoming.headers });
    forwarded.on("response", (answer) => answer.pipe(response.writeHead(answer.statusCode, answer.headers))).end();
  });
  await once(proxy.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => proxy.close().closeAllConnections());
  return `http://127.0.0.1:${proxy.address().port}/mirror/`;
}

test.skipIf(!executablePath).each([true, false])(
  "in Chromium it fits, keeps text as text and has working links behind a path (public URL: %s)",
  async (declared) => {
    const source = await Source.of({ "/a'b&c.txt": "a", [`/${"x".repeat(240)}`]: "b", "/gone": "c" });
    const dir = tempDir();
    await sync({ url: source.url, dir });
    source.delete("/gone");
    await rename(dir, source, MARKUP);
    const base = await underPath(() => server.url);
    const server = await served(dir, { publicUrl: declared ? base : undefined, auditEvery: 3_600_000 });
    await eventually(() => textOf(server)).toMatch(/Read the report.*deleted/);
    const browser = await chromium.launch({ executablePath });
    onTestFinished(() => browser.close());
    const page = await browser.newPage();
    const complaints = [];
    page.on("console", (message) => complaints.push(message.text()));
    for (const width of [1280, 340]) {
      await page.setViewportSize({ width, height: 800 });
      await page.goto(base);
      expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBeLessThanOrEqual(width);
      expect(await page.locator("#sources thead").isVisible()).toBe(width > 720);
    }
    expect(await page.locator("h1").innerText()).toBe("In sync");
    expect(await page.locator("#sources b").innerText()).toBe(MARKUP);
    expect(complaints).toEqual([]);
    const links = await page.$$eval("a", (anchors) => anchors.map(({ href }) => href));
    expect(links).toHaveLength(5);
    for (const link of links) expect([link.startsWith(base), (await fetch(link)).status]).toEqual([true, 200]);
    if (declared)
      expect(await page.locator("pre").innerText()).toBe(`rsmirror sync ${base} copy --map ${base}files/=.`);
  },
);
