import { expect, test } from "vitest";
import { clientFor } from "../support/client.js";
import { Server } from "../support/server.js";

async function answer(text) {
  const server = await Server.start();
  server.routes.set("/", ({ socket }) => void socket.end(text, "latin1"));
  return clientFor(server.url, { retries: 0 })
    .text(`${server.url}/`)
    .catch((error) => error);
}

const ok = (...lines) => `HTTP/1.1 200 OK\r\n${lines.join("\r\n")}\r\n\r\nok`;

test("headers may be far larger than Node's default", async () => {
  expect(await answer(ok("Content-Length: 2", ...Array(9000).fill(`Link: <${"x".repeat(90)}>`)))).toBe("ok");
});

test.each([
  ["headers-too-large", /larger than the limit of 1(\.0)? MB/, ok(`Link: ${"x".repeat(1_100_000)}`)],
  ["connection", /header.*header token/, ok("Bad Name: 1")],
  ["connection", /header.*header token/, ok("Content-Length: 2", "Bad Name: 1")],
  ["connection", /header.*header value/, ok("Content-Length: 2", "Name: a\x01b")],
  ["connection", /Transfer-Encoding.*Content-Length/, ok("Content-Length: 2", "Transfer-Encoding: chunked")],
  ["connection", /Content-Length.*Transfer-Encoding/, ok("Transfer-Encoding: chunked", "Content-Length: 2")],
  ["connection", /Duplicate Content-Length/, ok("Content-Length: 2", "Content-Length: 3")],
  ["connection", /malformed chunk/, ok("Transfer-Encoding: chunked")],
  ["connection", /not HTTP/, "SSH-2.0-OpenSSH\r\n"],
  ["connection", /not HTTP/, "<html>hello</html>"],
  ["connection", /101/, "HTTP/1.1 101 Switching\r\nUpgrade: h2c\r\nConnection: upgrade\r\n\r\n"],
])("%s names its cause, %s, and is no sign of overload", async (code, cause, text) => {
  const error = await answer(text);
  expect([error.code, error.message, error.details.symptom]).toEqual([code, expect.stringMatching(cause), undefined]);
});

test("a body that is cut short is still a broken connection", async () => {
  expect((await answer(ok("Content-Length: 9", "Connection: close"))).message).toContain("the connection broke");
});
