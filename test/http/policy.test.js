import { expect, test } from "vitest";
import { AddressPolicy, isRestricted } from "../../dist/http/address-policy.js";
import { sync } from "../../dist/index.js";
import { clientFor, redirect } from "../support/client.js";
import { readTree, rsmirror, tempDir } from "../support/mirror.js";
import { Server } from "../support/server.js";
import { Source } from "../support/source.js";

// These two tables go through a pure function. No connection is made.
test("private, loopback, link-local and other local ranges are restricted, in every notation", () => {
  const addresses = `0.0.0.0 10.0.0.0 10.255.255.255 100.64.0.0 100.127.255.255 127.0.0.1 127.255.255.254 169.254.0.1
    172.16.0.0 172.31.255.255 192.0.0.8 192.168.0.1 198.18.0.1 224.0.0.1 255.255.255.255 :: ::1 fc00::1 fdff::1 fe80::1
    fe80::1%eth0 fec0::1 ff02::1 ::ffff:10.0.0.1 ::ffff:7f00:1 ::10.0.0.1 64:ff9b::a00:1 64:ff9b:1::1 2002:c0a8:1::1`;
  expect(addresses.split(/\s+/).filter((address) => !isRestricted(address))).toEqual([]);
});

test("their neighbours are public", () => {
  const addresses = `9.255.255.255 11.0.0.0 100.63.255.255 100.128.0.0 126.255.255.255 128.0.0.0 169.253.255.255 172.15.255.255
    172.32.0.0 192.167.255.255 192.169.0.0 223.255.255.255 2001:db8::1 ::ffff:192.0.2.1 64:ff9b::c000:201 2002:c000:201::1`;
  expect(addresses.split(/\s+/).filter(isRestricted)).toEqual([]);
});

test("a host is allowed by its name or its address, however that was typed", () => {
  const policy = new AddressPolicy(["Intranet.test:8080", "http://10.0.0.1/x", "FD00::1", "[fd00::2]:80"]);
  const allowed = (name, address = name) => policy.refusal(name, address) === undefined;
  expect([
    allowed("intranet.test", "10.9.9.9"),
    allowed("other.test", "10.0.0.1"),
    allowed("fd00::1"),
    allowed("fd00::2"),
  ]).not.toContain(false);
  expect([allowed("sub.intranet.test", "10.9.9.9"), allowed("10.0.0.2"), allowed("fd00::3")]).not.toContain(true);
});

test("another local host is not reached from a list or a redirect until it is allowed, which is remembered", async () => {
  const source = await Source.of({ "/listed": "other", "/redirected": "other", "/own": "own" });
  const other = await Server.start("127.0.0.2");
  other.lookUp = () => "other";
  const entry = source.entry.bind(source);
  source.entry = (path, version) => ({
    ...entry(path, version),
    ...(path.startsWith("/listed") && { loc: other.url + path }),
  });
  source.hooks.set("/redirected", redirect(`${other.url}/x`));
  const dir = tempDir();
  const { code, json } = await rsmirror(["sync", source.url, dir, "--json"]);
  const refusal = { code: "address-refused", message: expect.stringContaining("--allow-host 127.0.0.2") };
  expect([code, json.created, json.failures, other.requests]).toMatchObject([3, 1, [refusal, refusal], []]);
  expect((await rsmirror(["sync", dir, "--allow-host", "127.0.0.2"])).code).toBe(0);
  source.put("/listed2", "other");
  expect(await sync({ dir })).toMatchObject({ ok: true, created: 1 });
  expect(Object.keys(readTree(dir))).toHaveLength(4);
});

test("it is the resolved address that counts, and not its spelling", async () => {
  const [typed, other] = [await Server.start("127.0.0.2"), await Server.start("127.0.0.1")];
  other.routes.set("/", "reached");
  const client = clientFor(typed.url);
  for (const host of ["localhost", "127.1", "0x7f000001", "2130706433", "[::ffff:127.0.0.1]", "127.0.0.2@127.0.0.1"]) {
    typed.routes.set("/", redirect(`${other.url.replace("127.0.0.1", host)}/`));
    await expect(client.text(`${typed.url}/`), host).rejects.toMatchObject({ code: "address-refused" });
  }
  expect(other.requests).toEqual([]);
});
