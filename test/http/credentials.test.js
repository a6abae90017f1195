import { describe, expect, test } from "vitest";
import { sync } from "../../dist/index.js";
import { clientFor, redirect } from "../support/client.js";
import { readTree, rsmirror, tempDir } from "../support/mirror.js";
import { Server } from "../support/server.js";
import { Source } from "../support/source.js";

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
