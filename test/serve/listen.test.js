import { describe, expect, onTestFinished, test } from "vitest";
import { escapeXml } from "../../dist/formats/xml/escape.js";
import { clientOf, listen, parseListenAddress, RateLimiter, readBody, sendBody } from "../../dist/http/listen.js";

async function start(handler, options) {
  const listener = await listen(parseListenAddress("0"), handler, options);
  onTestFinished(() => listener.close());
  return listener;
}

test("escapeXml keeps text as text, and drops what XML cannot hold", () => {
  expect(escapeXml('<a b="c">&\t\r\n')).toBe("&lt;a b=&quot;c&quot;&gt;&amp;&#9;&#13;&#10;");
  expect(escapeXml("a\u0000\u001b\ud800\uffffé😀")).toBe("aé😀");
});

describe("an address", () => {
  test.each([
    ["8080", "127.0.0.1", 8080],
    [":80", "127.0.0.1", 80],
    ["0.0.0.0:0", "0.0.0.0", 0],
    ["localhost:1", "localhost", 1],
    ["[::1]:8080", "::1", 8080],
  ])("%s is read", (text, host, port) => expect(parseListenAddress(text)).toEqual({ host, port }));

  test.each(["", "localhost", "::1:80", "[x]:80", "70000", "http://a:80"])("%j is refused", (text) => {
    expect(() => parseListenAddress(text)).toThrow(/Give HOST:PORT/);
  });

  test("that is taken is named", async () => {
    const { host } = new URL((await start(() => {})).url);
    await expect(listen(parseListenAddress(host), () => {})).rejects.toMatchObject({
      code: "cannot-listen",
      message: expect.stringContaining(`${host}: the port is in use`),
    });
  });
});

describe("a server", () => {
  test("reads a body up to the limit, declared or not", async () => {
    const { url } = await start(async (request, response) => response.end(await readBody(request, 5)));
    const post = (body) => fetch(url, { method: "POST", body, duplex: "half" });
    expect(await (await post("12345")).text()).toBe("12345");
    expect((await post("123456")).status).toBe(413);
    expect((await post(new Blob(["123456"]).stream())).status).toBe(413);
  });

  test("hides an error from the client, and breaks a body that fails", async () => {
    const errors = [];
    function* broken() {
      yield "x".repeat(100_000);
      throw new Error("late");
    }
    const handler = (request, response) =>
      request.url === "/late" ? sendBody(response, broken()) : Promise.reject(new Error("secret"));
    const listener = await start(handler, { onError: (error) => errors.push(error.message) });
    const early = await fetch(listener.url);
    expect([early.status, (await early.text()).includes("secret")]).toEqual([500, false]);
    await expect(fetch(`${listener.url}late`).then((response) => response.text())).rejects.toThrow();
    await listener.close();
    expect(errors).toEqual(["secret", "late"]);
  });

  test("stops on its signal, and ends a body that nobody reads", async () => {
    let ended = false;
    function* endless() {
      try {
        for (;;) yield "x".repeat(1000);
      } finally {
        ended = true;
      }
    }
    const stop = new AbortController();
    const errors = [];
    const options = { signal: stop.signal, onError: (error) => errors.push(error) };
    const listener = await start((_, response) => sendBody(response, endless()), options);
    const response = await fetch(listener.url);
    stop.abort();
    await listener.closed;
    expect([response.status, ended, errors]).toEqual([200, true, []]);
  });
});

test("the rate limiter refills, keeps clients apart and forgets the oldest", () => {
  const limiter = new RateLimiter({ perSecond: 0.5, burst: 2, clients: 2 });
  expect([0, 0, 0, 2000, 2000].map((now) => limiter.take("a", now))).toEqual([0, 0, 2, 0, 2]);
  expect(["b", "c", "a"].map((client) => limiter.take(client, 2000))).toEqual([0, 0, 0]);
});

test("a client is an IPv4 address or an IPv6 network", () => {
  const clients = ["::ffff:192.0.2.1", "2001:db8::1", "2001:db8:0:0:1:2:3:4", "2001:db8:0:1::1"];
  expect(clients.map((remoteAddress) => clientOf({ socket: { remoteAddress } }))).toEqual([
    "192.0.2.1",
    "2001:db8:0:0",
    "2001:db8:0:0",
    "2001:db8:0:1",
  ]);
});
