import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { Cookies } from "../../dist/http/cookies.js";
import { clientFor } from "../support/client.js";
import { rsmirror, tempDir } from "../support/mirror.js";
import { PASS, Server } from "../support/server.js";
import { Source } from "../support/source.js";

function jar(secretOrigin) {
  const cookies = new Cookies(secretOrigin);
  return {
    set: (url, ...lines) => cookies.take(new URL(url).origin, url, lines),
    get: (url, given) => cookies.headerFor(new URL(url).origin, url, given),
  };
}

test("a redirect to itself that sets a cookie ends, and the cookie is neither stored nor printed", async () => {
  const source = await Source.of({ "/a": "a" });
  const set = ["one=s3cret; Expires=Fri, 01 Jan 2100 00:00:00 GMT", "two=2"];
  source.hooks.set("/a", ({ headers }) =>
    headers.cookie === "one=s3cret; two=2" ? PASS : { status: 302, headers: { location: "/a", "set-cookie": set } },
  );
  const dir = tempDir();
  const { code, stdout, stderr } = await rsmirror(["sync", source.url, dir]);
  const files = readdirSync(dir, { recursive: true, withFileTypes: true }).filter((entry) => entry.isFile());
  const stored = files.map(({ parentPath, name }) => readFileSync(join(parentPath, name), "latin1"));
  expect([code, [stdout, stderr, ...stored].join().includes("s3cret")]).toEqual([0, false]);
});

test.each([
  ["a=1", "https://www.example.org/dir/other", "a=1"],
  ["a=1", "https://www.example.org/other", undefined],
  ["a=1; Path=/", "https://files.example.org/", undefined],
  ["a=1; Path=/; Domain=example.org", "https://files.example.org/", "a=1"],
  ["a=1; Path=/; Domain=org", "https://other.org/", undefined],
  ["a=1; Path=/; Domain=other.org", "https://other.org/", undefined],
  ["a=1; Path=/; Secure", "http://www.example.org/", undefined],
  ["a=1; Path=/; Max-Age=0", "https://www.example.org/", undefined],
  ["a=1; Path=/; Domain=\x7f..", "https://www.example.org/", undefined],
  ["a=1; Path=/", "https://www.example.org/100%", "a=1"],
  [`a=${"x".repeat(5000)}; Path=/`, "https://www.example.org/", undefined],
])("a cookie goes by its own rules (%#)", (line, url, sent) => {
  const cookies = jar();
  cookies.set("https://www.example.org/dir/page", line);
  expect(cookies.get(url)).toBe(sent);
});

test("the default path of a cookie holds where it has escapes", () => {
  const cookies = jar();
  cookies.set("https://example.org/my%20files/a", "a=1");
  cookies.set("https://example.org/my%20files/a", "b=2; Path=/my%20files");
  expect(cookies.get("https://example.org/my%20files/a")).toBe("a=1; b=2");
});

test("Max-Age runs out however often the cookie is used", () => {
  vi.useFakeTimers({ toFake: ["Date"] });
  onTestFinished(() => vi.useRealTimers());
  const cookies = jar();
  cookies.set("https://example.org/", "a=1; Max-Age=10");
  const later = () => vi.advanceTimersByTime(6000) && cookies.get("https://example.org/");
  expect([later(), later()]).toEqual(["a=1", undefined]);
});

test("the newest cookies stay when there are too many", () => {
  const cookies = jar();
  for (let n = 0; n < 400; n++) cookies.set(`https://h${n}.example.org/`, "a=1");
  for (let n = 0; n < 400; n++) cookies.set("https://example.org/", `c${n}=1`);
  for (let n = 0; n < 9; n++) cookies.set("https://example.net/", `c${n}=${"x".repeat(3000)}`);
  const names = (url) => cookies.get(url)?.match(/\w+(?==)/g);
  expect(names("https://example.org/")).toEqual(Array.from({ length: 50 }, (_, n) => `c${350 + n}`));
  expect(["h0.example.org", "h399.example.org", "example.net"].map((host) => names(`https://${host}/`))).toEqual([
    undefined,
    ["a"],
    ["c7", "c8"],
  ]);
});

test("the user's cookies are joined and renewed by their server, whose own go to no other origin", async () => {
  const [typed, other] = [await Server.start(), await Server.start()];
  const echo = (lines) => (request) => ({ headers: { "set-cookie": lines }, body: request.headers.cookie ?? "none" });
  typed.routes.set("/", echo(["session=new", "more=1"]));
  other.routes.set("/", echo(["lang=xx"]));
  const client = clientFor(typed.url, { headers: { Cookie: "session=old; lang=en" } });
  const sent = [];
  for (const { url } of [typed, other, typed]) sent.push(await client.text(`${url}/`));
  expect(sent).toEqual(["session=old; lang=en", "none", "session=new; more=1; lang=en"]);
});
