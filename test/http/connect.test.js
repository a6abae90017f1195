import { once } from "node:events";
import { connect, createServer, Socket } from "node:net";
import { pipeline } from "node:stream";
import { expect, onTestFinished, test, vi } from "vitest";
import { connectTo } from "../../dist/http/connect.js";
import { networkError } from "../../dist/http/errors.js";
import { clientFor, redirect } from "../support/client.js";
import { readTree, rsmirror, tempDir } from "../support/mirror.js";
import { Server } from "../support/server.js";
import { Source } from "../support/source.js";
import { hasOpenssl, setEnv, tlsSource } from "./support.js";

/** Connects to a name with these addresses. Each is slow by so many milliseconds, `silent`, or has no `route`. */
function race(server, behaviours, timeout = 20_000) {
  const original = Socket.prototype.connect;
  const spy = vi.spyOn(Socket.prototype, "connect").mockImplementation(function (...args) {
    const { host } = args[0][0];
    const behaviour = behaviours[host];
    const unreachable = Object.assign(new Error(`connect ENETUNREACH ${host}`), { code: "ENETUNREACH" });
    if (behaviour === "route") setImmediate(() => this.destroy(unreachable));
    else if (behaviour !== "silent") setTimeout(() => this.destroyed || original.apply(this, args), behaviour);
    return this;
  });
  onTestFinished(() => spy.mockRestore());
  const found = Object.keys(behaviours).map((address) => ({ address, family: address.includes(":") ? 6 : 4 }));
  const options = { lookup: (_, __, done) => done(null, found), timeout, signal: new AbortController().signal };
  return connectTo("name.test", server.http.address().port, options);
}

test.each([
  { "127.0.0.1": 400, "::1": "route" },
  { "127.0.0.1": 400, "::1": "silent" },
  { "::1": "silent", "127.0.0.1": 0 },
  { "::1": "route", "127.0.0.1": 400 },
])("the address that works is reached among %j", async (behaviours) => {
  const socket = await race(await Server.start(), behaviours);
  expect(socket.remoteAddress).toBe("127.0.0.1");
  socket.destroy();
});

test.each([
  [{ "::1": "route", "127.0.0.1": "route" }, /ENETUNREACH ::1; connect ENETUNREACH 127.0.0.1/],
  [{ "::1": "route", "127.0.0.1": "silent" }, /no answer from name.test.*ENETUNREACH ::1/],
])("the failure of %j names each cause", async (behaviours, message) => {
  const error = await race(await Server.start(), behaviours, 300).catch((error) => networkError(error, false));
  expect(error).toMatchObject({ code: "unreachable", message: expect.stringMatching(message) });
});

/** A SOCKS proxy for one server of ours. Version 5 wants the password "p@ss". `asked` has the hosts that were named. */
async function socksTo(target) {
  const asked = [];
  const proxy = createServer(async (socket) => {
    socket.on("error", () => {});
    const next = async (...reply) => {
      socket.write(Buffer.from(reply));
      return (await once(socket, "data"))[0];
    };
    const first = await next();
    if (first[0] === 4) {
      asked.push(first[4] === 0 ? first.toString("latin1", 8).split("\0")[1] : first.subarray(4, 8).join("."));
      socket.write(Buffer.from([0, 90, 0, 0, 0, 0, 0, 0]));
    } else {
      if (!(await next(5, 2)).toString().endsWith("p@ss")) return socket.end(Buffer.from([1, 1]));
      const request = await next(1, 0);
      asked.push(request[3] === 3 ? request.toString("latin1", 5, 5 + request[4]) : "an address");
      socket.write(Buffer.from([5, 0, 0, 1, 0, 0, 0, 0, 0, 0]));
    }
    pipeline(socket, connect(target.http.address().port, "127.0.0.1"), socket, () => {});
  });
  await once(proxy.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void proxy.close());
  return {
    asked,
    url: (scheme, password = "p%40ss") => `${scheme}://me:${password}@127.0.0.1:${proxy.address().port}`,
  };
}

test.each([
  ["socks4", "127.0.0.1"],
  ["socks4a", "localhost"],
  ["socks5", "an address"],
  ["socks5h", "localhost"],
])("a %s proxy is asked for %s", async (scheme, host) => {
  const server = await Server.start();
  server.routes.set("/", "through");
  const proxy = await socksTo(server);
  setEnv({ all_proxy: proxy.url(scheme) });
  const url = `${server.url.replace("127.0.0.1", "localhost")}/`;
  expect([await clientFor(url).text(url), proxy.asked]).toEqual(["through", [host]]);
});

test.each(["socks5", "socks5h"])("the address policy holds through %s", async (scheme) => {
  const server = await Server.start();
  server.routes.set("/", redirect(server.url.replace("127.0.0.1", "localhost")));
  const proxy = await socksTo(server);
  setEnv({ all_proxy: proxy.url(scheme) });
  const url = `${server.url.replace("127.0.0.1", "127.0.0.2")}/`;
  await expect(clientFor(url).text(url)).rejects.toMatchObject({ code: "address-refused" });
  expect(proxy.asked).toHaveLength(1);
});

test("a SOCKS proxy that refuses the login is named, without the password", async () => {
  const server = await Server.start();
  setEnv({ all_proxy: (await socksTo(server)).url("socks5h", "wr0ng") });
  const fetching = clientFor(server.url).text(`${server.url}/`);
  await expect(fetching).rejects.toMatchObject({ code: "proxy", message: expect.not.stringContaining("wr0ng") });
});

test.for(["http", "https"])("a sync over %s goes through SOCKS", async (scheme, { skip }) => {
  skip(scheme === "https" && !hasOpenssl);
  const source = scheme === "https" ? await tlsSource() : await Source.of({ "/a": "a" });
  const proxy = await socksTo(source);
  const dir = tempDir();
  const env = { ALL_PROXY: proxy.url("socks5h"), NODE_EXTRA_CA_CERTS: source.ca };
  const { code, stderr } = await rsmirror(["sync", source.url, dir], { env });
  expect([code, readTree(dir), proxy.asked.length > 0], stderr).toEqual([0, source.files(), true]);
});
