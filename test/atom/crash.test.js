import { cpSync, rmSync } from "node:fs";
import { expect, test } from "vitest";
import { audit, log } from "../../dist/index.js";
import { canInject, runWithFault } from "../support/crash.js";
import { collect, readTree, rsmirror, tempDir } from "../support/mirror.js";
import { rounds, SOAK_TIMEOUT, seeded, tally } from "../support/soak.js";
import { codes } from "../support/sync.js";
import { entry, feed, md5, previous, site, tombstone } from "./support.js";

const NUMBERS = [1, 2, 3, 4];

/** A mirror of the first version of some entries, whose feed has the second. Each update drops a file and adds one. */
async function staged() {
  const { server, publish, run, held, dir } = await site();
  const version = (n, v) => {
    const file = (name) => {
      server.routes.set(`/${n}/${name}`, `${n} ${name} ${v}`);
      return `="/${n}/${name}" hash="md5:${md5(`${n} ${name} ${v}`)}"`;
    };
    const links = `<link href${file("b.rdf")}/><link rel="enclosure" href${file(`${v}.png`)}/>`;
    return entry(`urn:${n}`, 10 * v + n, `<content src${file("a.pdf")}/>${links}`);
  };
  await publish(NUMBERS.map((n) => version(n, 1)).join(""));
  const [before, template] = [held(), tempDir()];
  cpSync(dir, template, { recursive: true, preserveTimestamps: true });
  server.routes.set("/1", feed(version(1, 2) + version(2, 2)));
  const next = feed(previous("/1") + version(3, 2) + tombstone("urn:4", 30));
  server.routes.set("/feed", next);
  await run();
  const after = held();
  const reset = () => {
    rmSync(dir, { recursive: true });
    cpSync(template, dir, { recursive: true, preserveTimestamps: true });
  };
  reset();
  const filesOf = (tree, n) =>
    Object.values(tree)
      .filter((text) => text.startsWith(`${n} `))
      .sort();
  const verify = async (note) => {
    // Any writer first finishes a commit that was cut short.
    expect(await audit({ dir, offline: true }), note).toMatchObject({ found: 0 });
    for (const n of NUMBERS) expect([filesOf(before, n), filesOf(after, n)], note).toContainEqual(filesOf(held(), n));
    expect(await run(), note).toMatchObject({ ok: true, warnings: [] });
    expect([held(), (await collect(log({ dir }))).length], note).toEqual([after, 12 + 15]);
  };
  return { server, dir, run, reset, verify, before, after, args: ["sync", dir] };
}

test.skipIf(!canInject)("after kill -9 each entry is whole, in one version", { timeout: SOAK_TIMEOUT }, async () => {
  const { dir, args, reset, verify } = await staged();
  const random = seeded("atom kills");
  const { stderr } = await runWithFault(args, dir, { call: "any", at: 0 });
  let kills = 0;
  for (let round = 0; round < rounds(4); round++) {
    const call = ["rename", "sync", "rename", "write"][round % 4];
    const at = 1 + random(stderr.split(`call ${call}\n`).length - 1);
    reset();
    const { signal } = await runWithFault(args, dir, { call, at });
    await verify(`killed at ${call} ${at}`);
    if (signal !== "SIGKILL") continue;
    kills++;
    tally("kills");
  }
  expect(kills).toBeGreaterThan(rounds(4) / 2);
});

test("kill -9 between the downloads of an entry leaves its old files", async () => {
  const { server, dir, args, verify, before } = await staged();
  const running = rsmirror(args);
  server.failNext("/2/2.png", () => void running.child.kill("SIGKILL"));
  expect((await running).signal).toBe("SIGKILL");
  expect(readTree(dir)).toMatchObject({ "urn/2.pdf": before["urn/2.pdf"], "urn/2.rdf": before["urn/2.rdf"] });
  await verify("killed at a request");
});

test.skipIf(!canInject).each([
  ["removed", 2],
  ["put in place", 3],
])("a file that cannot be %s fails its entry, and the next run makes that whole", async (_, at) => {
  const { dir, args, run, after } = await staged();
  const { stdout } = await runWithFault(args, dir, { call: "rename", at, error: "EACCES" });
  expect(codes(JSON.parse(stdout).failures)).toEqual(["write-failed"]);
  expect([(await run()).ok, readTree(dir)]).toEqual([true, after]);
  expect(await audit({ dir })).toMatchObject({ ok: true, found: 0 });
});
