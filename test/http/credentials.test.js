import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { describe, expect, test } from "vitest";
import { audit, forget, harvestUsage, inspect, sync } from "../../dist/index.js";
import { clientFor, redirect } from "../support/client.js";
import { BIN, readTree, rsmirror, run, tempDir } from "../support/mirror.js";
import { Server } from "../support/server.js";
import { Source } from "../support/source.js";

const NIGHTLY = fileURLToPath(new URL("../../deploy/rsmirror-nightly", import.meta.url));
const SECRET = "s3cret@word";
const BASIC = Buffer.from(`reader:${SECRET}`).toString("base64");
const withUser = (url) => url.replace("//", `//reader:${encodeURIComponent(SECRET)}@`);

/** How each kind is given, and the header that must arrive. */
const KINDS = {
  "Basic authentication": { url: withUser, header: ["authorization", `Basic ${BASIC}`] },
  "a bearer token": { env: { RSMIRROR_TOKEN: SECRET }, header: ["authorization", `Bearer ${SECRET}`] },
  "a header": { args: ["--header", `X-Key: ${SECRET}`], header: ["x-key", SECRET] },
};

describe.each(Object.entries(KINDS))("%s", (_, { url = String, env, args = [], header: [name, value] }) => {
  test("reaches the typed origin from every command, and is neither passed on, stored nor printed", async () => {
    const source = await Source.of({ "/a": "a", "/away": "away", "/failing": "x" });
    const sameHost = await Server.start();
    const { handle } = source;
    source.handle = (request, response) =>
      request.headers[name] === value ? handle.call(source, request, response) : response.writeHead(401).end();
    source.hooks.set("/away", redirect(`${sameHost.url}/away`));
    source.hooks.set("/failing", { status: 403 });
    sameHost.routes.set("/away", "away");
    const dir = tempDir();
    const run = (...words) => rsmirror([...words, ...args], { env });
    const results = await Promise.all([run("sync", url(source.url), dir), run("inspect", url(source.url))]);
    source.hooks.delete("/failing");
    // The password of a URL is not remembered, so that without one it takes a header.
    const login = url === String ? [] : ["--header", `${name}: ${value}`];
    results.push(await run("audit", dir, "--repair", ...login));
    expect(results.map(({ code }) => code)).toEqual([3, 0, 0]);
    expect(Object.values(readTree(dir)).sort()).toEqual(["a", "away", "x"]);
    expect(sameHost.requests.map(({ headers }) => headers[name])).toEqual([undefined]);
    const everything = JSON.stringify([
      results.map(({ stdout, stderr }) => stdout + stderr),
      readTree(`${dir}/.rsmirror`),
    ]);
    expect(everything).toContain("/failing");
    expect(everything.match(new RegExp(`s3cret|${BASIC}`))).toBeNull();
    await expect(sync({ dir })).rejects.toThrow(/401.*RSMIRROR_TOKEN/s);
  });
});

test("credentials come back with a redirect to the typed origin, and public headers go everywhere", async () => {
  const [typed, other] = [await Server.start(), await Server.start("127.0.0.2")];
  typed.routes.set("/out", redirect(`${other.url}/`)).set("/back", "done");
  other.routes.set("/", redirect(`${typed.url}/back`));
  const client = clientFor(typed.url, { token: "t", headers: { Cookie: "c", From: "me" }, allowHosts: ["127.0.0.2"] });
  expect(await client.text(`${typed.url}/out`)).toBe("done");
  const sent = ({ requests }) => requests.map(({ headers }) => [headers.authorization, headers.cookie, headers.from]);
  expect(sent(typed)).toEqual(Array(2).fill(["Bearer t", "c", "me"]));
  expect(sent(other)).toEqual([[undefined, undefined, "me"]]);
});

test("in a mirror of several sources, a token goes only to the one that it was given for", async () => {
  const [open, closed] = [await Source.of({ "/a": "a" }), await Source.of({ "/b": "b" })];
  const dir = tempDir();
  await sync({ url: open.url, dir });
  await sync({ url: closed.url, dir, token: "t" });
  await sync({ dir, token: "t" });
  const sent = ({ requests }) => [...new Set(requests.map(({ headers }) => headers.authorization))];
  expect([sent(open), sent(closed)]).toEqual([[undefined], ["Bearer t"]]);
});

test.each([
  [{ url: `ftp://reader:${SECRET}@127.0.0.1/` }],
  [{ token: `${SECRET}\nX: y` }],
  [{ headers: { "Transfer-Encoding": SECRET } }],
])("a mistake such as %j is wrong usage, and shows no secret", async (options) => {
  const { url } = await Server.start();
  const error = await sync({ url, dir: tempDir(), ...options }).catch((error) => error);
  expect([error.code, error.message]).toEqual(["usage", expect.not.stringContaining("s3cret")]);
});

test("a URL in the place of a directory or a command is echoed without its password", async () => {
  const { url } = await Server.start();
  const cwd = tempDir();
  for (const args of [["status", withUser(url), "--json"], [withUser(url)]]) {
    const { stdout, stderr } = await rsmirror(args, { cwd });
    expect(stderr).toContain(new URL(url).host);
    expect(stdout + stderr).not.toContain("s3cret");
  }
});

describe("in a mirror of several sources", () => {
  /** The credentials that each server has seen since the last call. */
  const seen = (...servers) =>
    servers.map((server) => {
      const sent = server.takeRequests().flatMap(({ headers }) => [headers.authorization, headers["x-key"]]);
      return [...new Set(sent.filter(Boolean))];
    });

  /** A source for each token, which it then demands. */
  async function mirrorWith(...tokens) {
    const dir = tempDir();
    const sources = [];
    for (const token of tokens) {
      const source = await Source.of({ "/a": "a" });
      await sync({ url: source.url, dir, token });
      const { handle } = source;
      source.handle = (request, response) => {
        if (!token || request.headers.authorization === `Bearer ${token}`)
          return handle.call(source, request, response);
        source.requests.push({ headers: request.headers });
        return response.writeHead(401).end();
      };
      sources.push(source);
    }
    seen(...sources);
    return [dir, ...sources];
  }

  test.each(["sync", "audit"])("%s sends none until it is told whose they are", async (command) => {
    const [dir, a, b, open] = await mirrorWith("AAA", "BBB", undefined);
    const run = (env) =>
      rsmirror([command, dir, "--json", "--header", "X-Key: k"], { env: { RSMIRROR_TOKEN: "AAA", ...env } });
    const unclear = await run();
    expect([unclear.code, seen(a, b, open)]).toEqual([3, [[], [], []]]);
    expect(unclear.json.warnings).toMatchObject([{ code: "credentials-withheld" }]);
    expect(unclear.json.failures[0].message).toContain(`--credentials-for ${a.url}/`);
    const named = await run({ RSMIRROR_CREDENTIALS_FOR: a.url });
    expect(seen(a, b, open)).toEqual([["Bearer AAA", "k"], [], []]);
    expect(named.json).toMatchObject({ warnings: [], failures: [{ url: `${b.url}/` }] });
    const wrong = await run({ RSMIRROR_CREDENTIALS_FOR: `${a.url}/typo` });
    expect([wrong.code, seen(a, b, open)]).toEqual([2, [[], [], []]]);
  });

  test("rsmirror-nightly gives them to its own source", async () => {
    const [dir, a, b] = await mirrorWith("AAA", "BBB");
    const bin = tempDir();
    writeFileSync(`${bin}/rsmirror`, `#!/bin/sh\nexec "${process.execPath}" "${BIN}" "$@"\n`, { mode: 0o755 });
    const env = { PATH: `${bin}:${process.env.PATH}`, RSMIRROR_TOKEN: "AAA" };
    await run(["sh", NIGHTLY, a.url, dir, bin], env);
    expect(seen(a, b)).toEqual([["Bearer AAA"], []]);
    expect(JSON.parse(readFileSync(`${bin}/audit.json`)).failures).toMatchObject([{ url: `${b.url}/` }]);
  });

  test("sources on one origin do not share them", async () => {
    const [server, dir] = [await Server.start(), tempDir()];
    const add = (name, token) => {
      server.routes.set(`/${name}/file`, name);
      server.routes.set(
        `/${name}/list.xml`,
        `<urlset xmlns="http://www.sitemaps.org/schemas/sitemap/0.9"><url><loc>${server.url}/${name}/file</loc></url></urlset>`,
      );
      return sync({ url: `${server.url}/${name}/list.xml`, dir, token });
    };
    const reached = async (options) => {
      server.takeRequests();
      await sync({ dir, token: "AAA", ...options });
      const paths = server.requests.filter(({ headers }) => headers.authorization).map(({ path }) => path);
      return [...new Set(paths.flatMap((path) => /^\/(\w+)\//.exec(path)?.[1] ?? []))];
    };
    await add("a", "AAA");
    await add("open");
    expect(await reached()).toEqual(["a"]);
    await add("b", "BBB");
    expect(await reached()).toEqual([]);
    expect(await reached({ credentialsFor: [`${server.url}/a/list.xml`] })).toEqual(["a"]);
  });

  test.each([["BBB"], [undefined]])(
    "a forgotten source's are not inherited by one with the token %s",
    async (token) => {
      const [dir, a, b] = await mirrorWith("AAA", token);
      await forget({ url: a.url, dir });
      await sync({ dir, token: "AAA" }).catch((error) => expect(error.message).toContain("--credentials-for"));
      expect(seen(b)).toEqual([[]]);
      await sync({ url: b.url, dir, token: "BBB" });
      expect(await sync({ dir, token: "BBB" })).toMatchObject({ ok: true, warnings: [] });
    },
  );

  test("they do not follow a source to another origin", async () => {
    const [old, moved, dir] = [await Server.start(), await Server.start(), tempDir()];
    const feed =
      '<feed xmlns="http://www.w3.org/2005/Atom"><id>urn:f</id><updated>2024-01-01T00:00:00Z</updated></feed>';
    for (const server of [old, moved]) server.routes.set("/feed", feed);
    await sync({ url: `${old.url}/feed`, dir, token: "AAA" });
    await sync({ url: `${moved.url}/feed`, dir });
    expect((await sync({ dir, token: "AAA" })).warnings).toMatchObject([{ code: "credentials-withheld" }]);
    expect(seen(moved)).toEqual([[]]);
  });

  test("those typed with a source's document on another origin do not go to the source's own", async () => {
    const [site, source, dir] = [await Server.start(), await Source.of({ "/a": "a" }), tempDir()];
    const top = `${source.url}/.well-known/resourcesync`;
    site.routes.set("/", { headers: { link: `<${top}>; rel="resourcesync"` }, body: "" });
    await sync({ url: site.url, dir });
    await sync({ url: withUser(top), dir, token: "AAA", baseline: true });
    expect(site.requests.length).toBeGreaterThan(1);
    expect(seen(site)).toEqual([[]]);
  });

  test("a URL that led to a known source names it afterwards", async () => {
    const [dir, a] = await mirrorWith("AAA");
    await sync({ url: `${a.url}/a`, dir, token: "AAA" });
    expect((await audit({ dir, token: "AAA", credentialsFor: [`${a.url}/a`] })).ok).toBe(true);
  });

  test("a password goes to the URL that it is in, and a typed URL gives way to a named one", async () => {
    const [a, b, dir] = [await Source.of({ "/a": "a" }), await Source.of({ "/b": "b" }), tempDir()];
    for (const { url } of [a, b]) await sync({ url: withUser(url), dir });
    seen(a, b);
    await audit({ dir, credentialsFor: [withUser(a.url)] });
    expect(seen(a, b)).toEqual([[`Basic ${BASIC}`], []]);
    await sync({ url: b.url, dir, token: "AAA", credentialsFor: [a.url] });
    await inspect({ target: b.url, token: "AAA", credentialsFor: [a.url] });
    expect(seen(a, b)).toEqual([[], []]);
  });

  test("a public source that begins to ask is told how to get them", async () => {
    const [dir, , open] = await mirrorWith("AAA", undefined);
    open.hooks.set("/a", { status: 403 });
    rmSync(`${dir}/${open.folder}/a`);
    const { failures } = await sync({ dir, token: "AAA", baseline: true });
    expect(failures[0].message).toContain(`rsmirror sync ${open.url}/ DIR`);
  });
});

test("a usage harvest of several repositories follows the same rule", async () => {
  const dir = tempDir();
  const servers = [await Server.start(), await Server.start()];
  const who = { dir, requestorId: "i", requestorName: "n", requestorEmail: "e@example.org", retries: 0 };
  const days = { from: "2024-01-01", to: "2024-01-01" };
  for (const server of servers) {
    const body = `<s:Envelope xmlns:s="http://schemas.xmlsoap.org/soap/envelope/"><s:Body><ReportResponse xmlns="http://www.niso.org/schemas/sushi"/></s:Body></s:Envelope>`;
    server.routes.set("/", { headers: { "content-type": "text/xml" }, body });
    await harvestUsage({ ...who, ...days, url: server.url, token: server.folder });
  }
  const notices = [];
  const sent = async (options) => {
    await harvestUsage({ dir, ...days, token: "AAA", onProgress: ({ message }) => notices.push(message), ...options });
    return servers.map(({ requests }) => [requests.length, requests.at(-1).headers.authorization]);
  };
  expect(await sent()).toEqual([
    [2, undefined],
    [2, undefined],
  ]);
  expect(notices[0]).toContain(`--credentials-for ${servers[0].url}`);
  expect(await sent({ credentialsFor: [servers[0].url] })).toEqual([
    [3, "Bearer AAA"],
    [3, undefined],
  ]);
});
