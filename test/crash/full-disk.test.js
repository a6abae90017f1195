import { once } from "node:events";
import { existsSync, readdirSync, rmSync, statfsSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { bodyOf } from "../support/crash.js";
import { COMMAND, readTrash, readTree, run, tempDir } from "../support/mirror.js";
import { rounds, SOAK_TIMEOUT, seeded } from "../support/soak.js";
import { Source } from "../support/source.js";
import { UNSHARE, works } from "../support/system.js";

const MOUNT = [...UNSHARE, "--mount", "sh", "-c", 'mount -t tmpfs -o size=4m tmpfs "$0" && exec "$@"'];

test("a file system that fills up loses nothing, and the run goes on once there is room", {
  timeout: SOAK_TIMEOUT,
}, async ({ skip }) => {
  const mountPoint = tempDir();
  skip(!works(...MOUNT, mountPoint, "true") || !works("nsenter", "--version"), "needs a mount namespace");
  const { child } = run([...MOUNT, mountPoint, "sh", "-c", "echo >&2; exec sleep 100000"]);
  await once(child.stderr, "readable");
  const user = process.getuid() === 0 ? [] : ["--user", "--preserve-credentials"];
  const dir = `${mountPoint}/mirror`;
  const inside = (...args) =>
    run(["nsenter", "--target", String(child.pid), ...user, "--mount", ...COMMAND, ...args, dir, "--json"]);
  const disk = `/proc/${child.pid}/root${mountPoint}`;
  const leave = (pages) =>
    writeFileSync(`${disk}/ballast`, Buffer.alloc((statfsSync(disk).bavail - pages) * statfsSync(disk).bsize));
  const random = seeded("full");

  for (let round = 0; round < rounds(3); round++) {
    const source = await Source.of();
    const publish = (version) => {
      for (let n = 0; n < 20; n++) source.put(`/f${n}`, bodyOf(n, version, 20_000));
    };
    rmSync(`${disk}/mirror`, { recursive: true, force: true });
    publish(1);
    const old = source.files();
    if (round % 2) {
      expect((await inside("sync", source.url)).code).toBe(0);
      publish(2);
    }
    // The files alone need 100 pages. Few leave no room for the lock or the state either.
    const pages = random([12, 40, 100][round % 3]);
    leave(pages);
    const full = await inside("sync", source.url);
    const note = `${pages} pages free: ${full.stderr}`;
    expect([full.signal, full.code], note).toEqual([null, 1]);
    expect(full.json.error.code, note).toBe("disk-full");
    // A first sync that could not even store its source leaves nothing behind.
    const tree = round % 2 || existsSync(`${disk}/mirror`) ? readTree(`${disk}/mirror`) : {};
    expect(
      Object.keys(tree).filter((path) => ![old[path], source.files()[path]].includes(tree[path])),
      note,
    ).toEqual([]);
    if (round % 2) expect((await inside("status")).json, note).toMatchObject({ files: 20 });
    rmSync(`${disk}/ballast`);
    expect((await inside("sync", source.url)).json, note).toMatchObject({ ok: true });
    expect([readTree(`${disk}/mirror`), readdirSync(`${disk}/mirror/.rsmirror/tmp`)]).toEqual([source.files(), []]);
    expect(Object.values(readTrash(`${disk}/mirror`)).sort(), note).toEqual(round % 2 ? Object.values(old).sort() : []);
  }
});
