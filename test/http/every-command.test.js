// Each command that makes requests, against a site that is closed to all but a proxy and a login.
import { rmSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { entry, feed, linked, previous } from "../atom/support.js";
import { eventually, treeOf } from "../serve/support.js";
import { DumpSource } from "../support/dump-source.js";
import { readTree, rsmirror, tempDir } from "../support/mirror.js";
import { event, eventsOf, WHO_FLAGS } from "../usage/support.js";
import { hasOpenssl, proxyTo, tlsSource } from "./support.js";

const BASIC = `Basic ${Buffer.from("reader:s3cret").toString("base64")}`;

/** Dumps without lists, a feed with an archive, and a SUSHI service. Returns the paths of the requests that it refused. */
function furnish(source, authorization, proxy) {
  source.capabilities = [];
  source.put("/a", "a");
  source.publishDump();
  source.routes
    .set("/feed", feed(previous("/archive")))
    .set("/archive", feed(entry("urn:e", 1, linked("/e", "e"))))
    .set("/e", "e")
    .set("/sushi", eventsOf([event("2024-03-01T10:00:00Z")]))
    .set("/collector", { status: 202 })
    .set("/bots", "bot");
  const refused = [];
  const { handle } = source;
  source.handle = (request, response) => {
    // A robot list and a collector are not the Source's, and are given only a password of their own.
    const expected = /^\/(bots|collector)$/.test(request.url) ? BASIC : authorization;
    if (request.headers.authorization === expected && proxy.ports.has(request.socket.remotePort))
      return handle.call(source, request, response);
    refused.push(request.url);
    response.writeHead(401).end();
  };
  return refused;
}

async function runAll(source, authorization) {
  const proxy = await proxyTo(source);
  const refused = furnish(source, authorization, proxy);
  const withUser = source.url.replace("//", "//reader:s3cret@");
  const site = authorization === BASIC ? withUser : source.url;
  const env = { all_proxy: proxy.withLogin, NODE_EXTRA_CA_CERTS: source.ca };
  if (authorization !== BASIC) env.RSMIRROR_TOKEN = "s3cret";
  // A password is not remembered, so a command without a URL takes it as a header.
  const later = authorization === BASIC ? { ...env, RSMIRROR_HEADER: `Authorization: ${BASIC}` } : env;
  let printed = "";
  const run = async (env, ...args) => {
    const { code, stdout, stderr } = await rsmirror(args, { env });
    printed += stdout + stderr;
    expect(code, `${args.join(" ")}\n${stdout}${stderr}`).toBe(0);
  };
  const dir = tempDir();
  await run(env, "sync", site, dir);
  await run(env, "sync", `${site}/feed`, dir);
  await run(env, "inspect", `${site}/feed`);
  const day = ["--from", "2024-03-01", "--to", "2024-03-01"];
  await run(env, "usage", "harvest", `${site}/sushi`, dir, ...day, ...WHO_FLAGS, "--robots", `${withUser}/bots`);
  await run(later, "usage", "harvest", dir, ...day);
  const whose = [source.url, `${source.url}/feed`].flatMap((url) => ["--credentials-for", url]);
  const held = { ...source.files(), "urn/e.txt": "e" };
  for (const path of Object.keys(held)) rmSync(join(dir, path));
  await run(later, "audit", dir, "--repair", ...whose);
  expect(readTree(dir)).toEqual(held);

  source.put("/b", "b");
  source.publishChangePackage({ from: source.clock - 10 });
  source.routes.set("/feed", feed(previous("/archive") + entry("urn:f", 2, linked("/e", "e"))));
  const serving = rsmirror(["serve", dir, "--listen", "127.0.0.1:0", "--notify", `${withUser}/collector`, ...whose], {
    env: later,
  });
  await eventually(() => treeOf(dir)).toEqual({ ...held, ...source.files(), "urn/f.txt": "e" });
  serving.child.kill("SIGTERM");
  const { code, stderr } = await serving;
  expect([code, refused]).toEqual([0, []]);
  expect(printed + stderr + JSON.stringify(readTree(join(dir, ".rsmirror")))).not.toMatch(
    new RegExp(`s3cret|pr0xy|${BASIC.slice(6)}`),
  );
}

test("with a bearer token, through an HTTP proxy", { timeout: 180_000 }, async () => {
  await runAll(await DumpSource.start(), "Bearer s3cret");
});

test.skipIf(!hasOpenssl)(
  "with Basic authentication and a private CA, through a tunnel",
  { timeout: 180_000 },
  async () => {
    await runAll(await tlsSource(undefined, DumpSource), BASIC);
  },
);
