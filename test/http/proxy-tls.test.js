import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { request as httpRequest } from "node:http";
import { createServer } from "node:https";
import { connect } from "node:net";
import { join } from "node:path";
import { pipeline } from "node:stream";
import { expect, onTestFinished, test, vi } from "vitest";
import { proxyFor } from "../../dist/http/proxy.js";
import { clientFor, redirect } from "../support/client.js";
import { readTree, rsmirror, tempDir } from "../support/mirror.js";
import { Server } from "../support/server.js";
import { Source } from "../support/source.js";
import { works } from "../support/system.js";

const hasOpenssl = works("openssl", "version");
const PROXY_LOGIN = `Basic ${Buffer.from("me:pr0xy@word").toString("base64")}`;

/** A proxy with a password, for one server of ours. */
async function proxyTo(target) {
  const proxy = await Server.start();
  const { hostname, port } = new URL(target.url);
  const admitted = ({ method, url, headers }) => {
    proxy.requests.push({ method, url, headers });
    return headers["proxy-authorization"] === PROXY_LOGIN;
  };
  proxy.handle = (request, response) => {
    if (!admitted(request)) return response.writeHead(407).end();
    const { "proxy-authorization": _, ...headers } = request.headers;
    const path = new URL(request.url).pathname;
    httpRequest({ hostname, port, path, headers }, (answer) =>
      answer.pipe(response.writeHead(answer.statusCode, answer.headers)),
    ).end();
  };
  proxy.http.on("connect", (request, socket) => {
    if (!admitted(request)) return socket.end("HTTP/1.1 407 No\r\n\r\n");
    socket.write("HTTP/1.1 200 OK\r\n\r\n");
    pipeline(socket, connect(port, hostname), socket, () => {});
  });
  proxy.withLogin = proxy.url.replace("//", "//me:pr0xy%40word@");
  return proxy;
}

/** A Source with a certificate from a CA of its own, whose file is `ca`. */
async function tlsSource(name = "IP:127.0.0.1") {
  const cwd = tempDir();
  const request = (args) =>
    execFileSync("openssl", `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes ${args}`.split(" "), {
      cwd,
      stdio: "pipe",
    });
  request("-subj /CN=ca -keyout ca.key -out ca.pem");
  request(`-subj /CN=leaf -keyout key -out cert -CA ca.pem -CAkey ca.key -addext subjectAltName=${name}`);
  const source = new Source();
  const [key, cert] = ["key", "cert"].map((file) => readFileSync(join(cwd, file)));
  source.http = createServer({ key, cert }, (request, response) => source.handle(request, response));
  await once(source.http.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => source.close());
  const { port } = source.http.address();
  source.put("/a", "a");
  return Object.assign(source, {
    url: `https://127.0.0.1:${port}`,
    folder: `127.0.0.1_${port}`,
    ca: join(cwd, "ca.pem"),
  });
}

function setEnv(env) {
  for (const name of Object.keys(process.env)) if (/_proxy$/i.test(name)) vi.stubEnv(name, undefined);
  for (const [name, value] of Object.entries(env)) vi.stubEnv(name, value);
  onTestFinished(() => vi.unstubAllEnvs());
}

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

test.each([
  ["http://example.org/", { http_proxy: "p:1" }, "http://p:1/"],
  ["http://example.org/", { HTTP_PROXY: "p:1", https_proxy: "p:2" }, undefined],
  ["https://example.org/", { HTTPS_PROXY: "p:1", all_proxy: "p:2" }, "http://p:1/"],
  ["http://a.example.org/", { ALL_PROXY: "p:1", no_proxy: "x, .example.org" }, undefined],
  ["http://badexample.org/", { all_proxy: "p:1", no_proxy: "example.org" }, "http://p:1/"],
  ["http://192.0.2.7/", { all_proxy: "p:1", NO_PROXY: "192.0.2.0/24" }, undefined],
  ["http://[2001:db8::1]/", { all_proxy: "p:1", no_proxy: "2001:db8::1" }, undefined],
  ["http://example.org/", { all_proxy: "p:1", no_proxy: "*" }, undefined],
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
