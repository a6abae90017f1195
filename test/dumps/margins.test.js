import { randomBytes } from "node:crypto";
import { describe, expect, test } from "vitest";
import { Server } from "../support/server.js";
import { mirrorOf } from "../support/sync.js";
import { time, urlset } from "../support/xml.js";
import { zip } from "../support/zip.js";

const NOTICE = "<br />\n<b>Notice</b>: Undefined index in <b>/dump.php</b><br />\n";
const LARGE = randomBytes(600_000).toString("hex");
const joined = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));

/** Mirrors a dump of one package, which is served as `spoil` leaves it. */
async function mirror(spoil, options, large = "large") {
  const server = await Server.start();
  const files = { small: "small", large };
  const entries = Object.keys(files).map((name) => ({ loc: `${server.url}/${name}`, path: `/${name}` }));
  const members = Object.entries({
    "manifest.xml": urlset({ capability: "resourcedump-manifest" }, entries),
    ...files,
  });
  const whole = zip(
    members.map(([name, body]) => ({ name, body })),
    options,
  );
  server.routes.set("/dump", urlset({ capability: "resourcedump", at: time(0) }, [{ loc: "/package" }]));
  server.routes.set("/package", spoil(whole));
  return mirrorOf(server, { url: `${server.url}/dump` });
}

describe.each([false, true])("a package (ZIP64: %s)", (zip64) => {
  test.each([
    ["a line break after it", "", "\n"],
    ["padding after it", "", "\0".repeat(100_000)],
    ["a line break before it", "\r\n", ""],
    ["a notice on both sides", NOTICE, NOTICE],
  ])("is read with %s", async (_, before, after) => {
    const { first, held } = await mirror((whole) => joined(before, whole, after), { zip64 }, LARGE);
    expect([first.ok, held()["/small"], held()["/large"] === LARGE]).toEqual([true, "small", true]);
  });

  const outer = (whole) => zip([{ name: "inner.zip", body: whole, stored: true }]);
  test.each([
    ["in its last record", (whole) => whole.subarray(0, -1)],
    ["and followed by a notice", (whole) => joined(whole.subarray(0, -40), NOTICE)],
    ["at its start", (whole) => whole.subarray(10)],
    ["after a ZIP that it holds", (whole) => joined("\n", outer(whole).subarray(0, -30))],
  ])("is refused when it is cut %s", async (_, cut) => {
    await expect(mirror(cut, { zip64 })).rejects.toMatchObject({ code: "package-unusable" });
  });
});
