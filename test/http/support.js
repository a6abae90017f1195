import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { request as httpRequest } from "node:http";
import { createServer } from "node:https";
import { connect } from "node:net";
import { join } from "node:path";
import { pipeline } from "node:stream";
import { onTestFinished, vi } from "vitest";
import { tempDir } from "../support/mirror.js";
import { Server } from "../support/server.js";
import { Source } from "../support/source.js";
import { works } from "../support/system.js";

export const hasOpenssl = works("openssl", "version");
const PROXY_LOGIN = `Basic ${Buffer.from("me:pr0xy@word").toString("base64")}`;

/** Leaves no proxy variable but those in `env`, until the test ends. */
export function setEnv(env) {
  for (const name of Object.keys(process.env)) if (/_proxy$/i.test(name)) vi.stubEnv(name, undefined);
  for (const [name, value] of Object.entries(env)) vi.stubEnv(name, value);
  onTestFinished(() => vi.unstubAllEnvs());
}

/** A proxy with a password, for one server of ours. */
export async function proxyTo(target) {
  const proxy = await Server.start();
  const { hostname, port } = new URL(target.url);
  /** The local ports of its connections to the server. */
  proxy.ports = new Set();
  const connected = () => {
    const socket = connect(port, hostname, () => proxy.ports.add(socket.localPort));
    return socket;
  };
  const admitted = ({ method, url, headers }) => {
    proxy.requests.push({ method, url, headers });
    return headers["proxy-authorization"] === PROXY_LOGIN;
  };
  proxy.handle = (request, response) => {
    if (!admitted(request)) return response.writeHead(407).end();
    const { "proxy-authorization": _, ...headers } = request.headers;
    const path = new URL(request.url).pathname;
    const onward = httpRequest({ createConnection: connected, path, headers, method: request.method }, (answer) =>
      answer.pipe(response.writeHead(answer.statusCode, answer.headers)),
    );
    request.pipe(onward.on("error", () => response.destroy()));
  };
  proxy.http.on("connect", (request, socket) => {
    if (!admitted(request)) return socket.end("HTTP/1.1 407 No\r\n\r\n");
    socket.write("HTTP/1.1 200 OK\r\n\r\n");
    pipeline(socket, connected(), socket, () => {});
  });
  proxy.withLogin = proxy.url.replace("//", "//me:pr0xy%40word@");
  return proxy;
}

/** A Source with a certificate from a CA of its own, whose file is `ca`. */
export async function tlsSource(name = "IP:127.0.0.1", Kind = Source) {
  const cwd = tempDir();
  const request = (args) =>
    execFileSync("openssl", `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes ${args}`.split(" "), {
      cwd,
      stdio: "pipe",
    });
  request("-subj /CN=ca -keyout ca.key -out ca.pem");
  request(`-subj /CN=leaf -keyout key -out cert -CA ca.pem -CAkey ca.key -addext subjectAltName=${name}`);
  const source = new Kind();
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
