import { existsSync } from "node:fs";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { expect, test } from "vitest";
import { Download } from "../../dist/http/download.js";
import { clientFor, redirect } from "../support/client.js";
import { tempDir } from "../support/mirror.js";
import { Server } from "../support/server.js";

const XML = { "content-type": "text/xml" };
const echo = async (request) => `${request.method} ${request.headers["content-type"]} ${await text(request)}`;

test.each([
  [301, "POST text/xml <é/>"],
  [302, "POST text/xml <é/>"],
  [303, "GET undefined "],
  [307, "POST text/xml <é/>"],
  [308, "POST text/xml <é/>"],
])("a POST that meets a %i arrives as %j", async (status, arrived) => {
  const server = await Server.start();
  server.routes.set("/", redirect("/next", status)).set("/next", redirect("/echo", 307)).set("/echo", echo);
  for (const body of ["<é/>", Buffer.from("<é/>")]) {
    expect(await clientFor(server.url).text(`${server.url}/`, XML, { body })).toBe(arrived);
  }
});

test("a POST is retried whole, from its start, and obeys the address policy", async () => {
  const [server, other] = [await Server.start(), await Server.start("127.0.0.2")];
  server.routes.set("/", echo).set("/away", redirect(other.url, 307));
  server.failNext("/", redirect("/busy", 303));
  server.routes.set("/busy", { status: 503 });
  const client = clientFor(server.url);
  expect(await client.text(`${server.url}/`, XML, { body: "<a/>" })).toBe("POST text/xml <a/>");
  await expect(client.text(`${server.url}/away`, XML, { body: "" })).rejects.toMatchObject({ code: "address-refused" });
  expect([server.takePaths(), other.requests]).toEqual([["/", "/busy", "/", "/away"], []]);
});

test("a Download keeps the body of an error that the caller accepts, and retries others and cut ones", async () => {
  const server = await Server.start();
  const answers = [
    { status: 500, body: "<html/>", headers: { "content-type": "text/html" } },
    (response) => void response.writeHead(500, XML).write("<Fau", () => response.socket.destroy()),
    { status: 500, body: "<Fault/>", headers: XML },
  ];
  const posted = [];
  server.routes.set("/", async (request, response) => {
    const answer = answers[posted.push(await echo(request)) - 1];
    return typeof answer === "function" ? answer(response) : answer;
  });
  const download = await Download.get(clientFor(server.url), `${server.url}/`, join(tempDir(), "body"), {
    maxBytes: 100,
    body: "<a/>",
    headers: XML,
    acceptError: ({ status, headers }) => status === 500 && headers["content-type"] === "text/xml",
  });
  expect([download.response.status, await text(download.bytes())]).toEqual([500, "<Fault/>"]);
  expect(posted).toEqual(Array(3).fill("POST text/xml <a/>"));
});

test.each([
  [{ status: 500, body: "x".repeat(101) }, "limit-exceeded"],
  [{ status: 206, body: "part" }, "http-206"],
])("a Download refuses what is too long or only a part (%#)", async (answer, code) => {
  const server = await Server.start();
  server.routes.set("/", answer);
  const path = join(tempDir(), "body");
  const download = Download.get(clientFor(server.url), `${server.url}/`, path, {
    maxBytes: 100,
    acceptError: () => true,
  });
  await expect(download).rejects.toMatchObject({ code });
  expect(existsSync(path)).toBe(false);
});
