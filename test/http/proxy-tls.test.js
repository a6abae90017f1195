import { expect, test } from "vitest";
import { proxyFor } from "../../dist/http/proxy.js";
import { clientFor, redirect } from "../support/client.js";
import { readTree, rsmirror, tempDir } from "../support/mirror.js";
import { Server } from "../support/server.js";
import { Source } from "../support/source.js";
import { hasOpenssl, proxyTo, setEnv, tlsSource } from "./support.js";

test("http goes through http_proxy as plain requests", async () => {
  const source = await Source.of({ "/a": "a" });
  const proxy = await proxyTo(source);
  const dir = tempDir();
  expect((await rsmirror(["sync", source.url, dir], { env: { http_proxy: proxy.withLogin } })).code).toBe(0);
  expect(readTree(dir)).toEqual(source.files());
  expect(proxy.requests.map(({ url }) => url)).toEqual(source.requests.map(({ path }) => source.url + path));
  expect(source.requests[0].headers.host).toBe(new URL(source.url).host);
});

test("the address policy also holds through a proxy", async () => {
  const [typed, other] = [await Server.start("127.0.0.2"), await Server.start()];
  const proxy = await proxyTo(typed);
  setEnv({ http_proxy: proxy.withLogin });
  const client = clientFor(typed.url);
  for (const url of [other.url, other.url.replace("127.0.0.1", "localhost")]) {
    typed.routes.set("/", redirect(url));
    await expect(client.text(`${typed.url}/`)).rejects.toMatchObject({ code: "address-refused" });
  }
  expect(proxy.requests.map(({ url }) => url)).toEqual(Array(2).fill(`${typed.url}/`));
});

test.each(["http:", "https:"])(
  "a proxy that refuses an %s request is named as the cause, without its password",
  async (scheme) => {
    const server = await Server.start();
    const proxy = await proxyTo(server);
    setEnv({ all_proxy: proxy.url.replace("//", "//me:wr0ng@") });
    const url = `${server.url.replace("http:", scheme)}/`;
    const error = await clientFor(url)
      .text(url)
      .catch((error) => error);
    expect([error.code, error.message, proxy.requests.length]).toEqual([
      "proxy",
      expect.not.stringContaining("wr0ng"),
      1,
    ]);
  },
);

test.each(["http:", "https:"])("the timeout holds for a proxy that never answers an %s request", async (scheme) => {
  const [server, proxy] = [await Server.start(), await Server.start()];
  proxy.handle = () => {};
  proxy.http.on("connect", (_, socket) =>
    socket
      .on("error", () => {})
      .on("end", () => socket.destroy())
      .resume(),
  );
  setEnv({ all_proxy: proxy.url });
  const url = `${server.url.replace("http:", scheme)}/`;
  await expect(clientFor(url, { timeout: 500, retries: 0 }).text(url)).rejects.toMatchObject({ code: "timeout" });
});

test("a proxy that is down is named as the cause", async () => {
  const [server, proxy] = [await Server.start(), await Server.start()];
  await proxy.close();
  setEnv({ http_proxy: proxy.url });
  const fetching = clientFor(server.url, { retries: 0 }).text(`${server.url}/`);
  await expect(fetching).rejects.toThrow(/cannot connect to the proxy.*Check http_proxy/);
});

test("https to a plain port is not blamed on a certificate", async () => {
  const url = `${(await Server.start()).url.replace("http:", "https:")}/`;
  await expect(clientFor(url).text(url)).rejects.toThrow("does not speak TLS");
});

test.each([
  ["me:100%", "me:100%"],
  ["key", "key:"],
])("a proxy's login may be written %s", async (login, sent) => {
  const [server, proxy] = [await Server.start(), await Server.start()];
  proxy.lookUp = () => (request) => request.headers["proxy-authorization"] ?? "none";
  setEnv({ http_proxy: proxy.url.replace("//", `//${login}@`) });
  expect(await clientFor(server.url).text(`${server.url}/`)).toBe(`Basic ${Buffer.from(sent).toString("base64")}`);
});

test.each([
  ["http://example.org/", { http_proxy: "p:1" }, "http://p:1/"],
  ["http://example.org/", { HTTP_PROXY: "p:1", https_proxy: "p:2" }, undefined],
  ["https://example.org/", { HTTPS_PROXY: "p:1", all_proxy: "p:2" }, "http://p:1/"],
  ["http://a.example.org/", { ALL_PROXY: "p:1", no_proxy: "x, .example.org" }, undefined],
  ["http://badexample.org/", { all_proxy: "p:1", no_proxy: "example.org" }, "http://p:1/"],
  ["http://192.0.2.7/", { all_proxy: "p:1", NO_PROXY: "192.0.2.0/24" }, undefined],
  ["http://[2001:db8::1]/", { all_proxy: "p:1", no_proxy: "2001:db8::1" }, undefined],
  ["http://example.org/", { all_proxy: "p:1", no_proxy: "*" }, undefined],
  ["http://example.org./", { all_proxy: "p:1", no_proxy: "EXAMPLE.org" }, undefined],
  ["http://192.0.2.7/", { all_proxy: "p:1", no_proxy: "192.0.2.0/1.5,192.0.2.0/" }, "http://p:1/"],
  ["http://example.org/", { http_proxy: "p" }, "http://p:1080/"],
  ["http://example.org/", { http_proxy: "HTTP://me:80@p/" }, "http://me:80@p:1080/"],
  ["http://example.org/", { http_proxy: "http://p:80" }, "http://p/"],
  ["http://example.org/", { http_proxy: "https://p" }, "https://p/"],
  ["http://example.org/", { all_proxy: "socks5h://[::1]" }, "socks5h://[::1]:1080"],
])("the proxy for %s under %j is %s", (url, env, proxy) => {
  expect(proxyFor(new URL(url), env)).toBe(proxy);
});

test.skipIf(!hasOpenssl)("a private CA is refused with advice, and trusted through NODE_EXTRA_CA_CERTS", async () => {
  const [source, misnamed] = [await tlsSource(), await tlsSource("DNS:other.test")];
  const dir = tempDir();
  const run = ({ url }, dir, ca) => rsmirror(["sync", url, dir], { env: { NODE_EXTRA_CA_CERTS: ca } });
  for (const { code, stderr } of await Promise.all([run(source, dir), run(misnamed, tempDir(), misnamed.ca)])) {
    expect([code, stderr]).toEqual([1, expect.stringMatching(/TLS failed.*NODE_EXTRA_CA_CERTS/)]);
  }
  expect([source.requests, misnamed.requests]).toEqual([[], []]);
  expect((await run(source, dir, source.ca)).code).toBe(0);
  expect(readTree(dir)).toEqual(source.files());
});

test.skipIf(!hasOpenssl)("https goes through a tunnel, and neither side sees the other's credentials", async () => {
  const source = await tlsSource();
  const proxy = await proxyTo(source);
  const dir = tempDir();
  const env = { https_proxy: proxy.withLogin, NODE_EXTRA_CA_CERTS: source.ca, RSMIRROR_TOKEN: "t" };
  const { code, stderr } = await rsmirror(["sync", source.url, dir], { env });
  expect(code, stderr).toBe(0);
  expect(readTree(dir)).toEqual(source.files());
  expect(new Set(proxy.requests.map(({ method, headers }) => `${method} ${headers.authorization}`))).toEqual(
    new Set(["CONNECT undefined"]),
  );
  expect(
    new Set(source.requests.map(({ headers }) => `${headers.authorization} ${headers["proxy-authorization"]}`)),
  ).toEqual(new Set(["Bearer t undefined"]));
});
