// Runs the commands of docs/second-copy.md as they stand there, against an S3 server on loopback.
import { linkSync, mkdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import S3rver from "s3rver";
import { expect, onTestFinished, test } from "vitest";
import { audit, exportEvidence, ls, sync } from "../../dist/index.js";
import { BIN, collect, readTrash, readTree, run, tempDir } from "../support/mirror.js";
import { works } from "../support/system.js";
import { brief, FILES, mirrored, rot } from "./support.js";

const page = readFileSync(new URL("../../docs/second-copy.md", import.meta.url), "utf8");
const [NAMES, SCRIPT, COPY, RESTORE, GO_BACK, CHECK, CATCH_UP] = [...page.matchAll(/^```sh\n(.*?)^```/gms)].map(
  ([, text]) => text,
);

const ODD = [
  "a b",
  "caf\u00e9",
  "n\u0303",
  "100%",
  "a+b&c",
  "\uff0f",
  "\u2400",
  "\u201bq",
  "[x]{y}",
  "-n",
  "\u{1f600}",
];

/** s3rver leaves a prefix out of a listing if it has objects only further down. S3 lists it. */
function listEveryPrefix(store) {
  const list = store.listObjects.bind(store);
  store.listObjects = async (bucket, { delimiter, prefix = "", ...more }) => {
    const all = await list(bucket, { ...more, prefix });
    const prefixOf = ({ key }) => (delimiter ? key.slice(0, key.indexOf(delimiter, prefix.length) + 1) : "");
    const commonPrefixes = [...new Set(all.objects.map(prefixOf))].filter(Boolean).sort();
    return { ...all, objects: all.objects.filter((object) => !prefixOf(object)), commonPrefixes };
  };
}

async function objectStore() {
  const root = tempDir();
  const settings = { address: "127.0.0.1", port: 0, silent: true, directory: join(root, "s3") };
  const server = new S3rver({ ...settings, configureBuckets: [{ name: "bucket" }] });
  listEveryPrefix(server.store);
  const { port } = await server.run();
  onTestFinished(() => server.close());
  // S3RVER is the server's fixed test key.
  const remote = `type = s3\nprovider = Other\nendpoint = http://127.0.0.1:${port}\nenv_auth = false`;
  writeFileSync(join(root, "rclone.conf"), `[s3]\n${remote}\naccess_key_id = S3RVER\nsecret_access_key = S3RVER\n`);
  writeFileSync(join(root, "exact-names.sh"), NAMES);
  writeFileSync(join(root, "second-copy.sh"), SCRIPT);
  writeFileSync(join(root, "rsmirror"), `#!/bin/sh\nexec "${process.execPath}" "${BIN}" "$@"\n`, { mode: 0o755 });
  const env = {
    PATH: `${root}:${process.env.PATH}`,
    RCLONE_CONFIG: join(root, "rclone.conf"),
    AWS_CA_BUNDLE: undefined,
  };
  return (command, places = {}) => {
    const text = Object.entries(places).reduce((text, [name, value]) => text.replaceAll(name, value), command);
    return run(["sh", "-ec", text], env, root);
  };
}

async function times(dir) {
  return (await collect(ls({ dir }))).map(({ path }) => [path, Math.round(statSync(join(dir, path)).mtimeMs)]);
}

test.runIf(works("rclone", "version"))(
  "the documented recipe copies a mirror, survives bad nights, and restores it",
  async () => {
    const shell = await objectStore();
    const odd = Object.fromEntries(ODD.map((name) => [`/odd/${encodeURIComponent(name)}`, name]));
    const state = join(tempDir(), "state");
    const { source, dir, at } = await mirrored({ ...FILES, ...odd }, {}, { state, keepVersions: "forever" });
    const places = { "/srv/mirror": dir };
    const succeed = async (command, more) => {
      const { code, stdout, stderr } = await shell(command, { ...places, ...more });
      expect(code, stdout + stderr).toBe(0);
      return stdout;
    };
    const listing = () => succeed("rclone lsf -R --files-only --format ph s3:bucket");

    rot(at("/pdf/3.pdf"));
    await audit({ dir, repair: true });
    const linked = join(dir, ".rsmirror/trash/20200101T000000.000Z-foreign");
    mkdirSync(linked);
    linkSync(at("/pdf/2.pdf"), join(linked, "line\nbreak"));
    await succeed(COPY);
    const [firstNight, good] = [readTree(dir), await listing()];
    expect(good).not.toMatch(/lock|\.sock|seal/);

    rot(at("/pdf/2.pdf"));
    expect((await shell(COPY, places)).code).toBe(3);
    rot(at("/pdf/2.pdf"));
    expect((await shell(COPY, { "/srv/mirror": tempDir() })).code).toBe(1);
    expect(await listing()).toBe(good);

    // New bytes with the old size and time, a new time for old bytes, a deletion and a new file.
    const { lastmod } = source.resources.get("/pdf/1.pdf");
    source.put("/pdf/1.pdf", "uno");
    source.resources.get("/pdf/1.pdf").lastmod = source.history.at(-1).lastmod = lastmod;
    source.put("/pdf/3.pdf", "three");
    source.delete("/abs/1");
    source.put("/new", "new");
    await sync({ dir, keepTrash: 1e15 });
    await succeed(COPY);

    const restored = join(tempDir(), "restored");
    places["/srv/restored"] = restored;
    await succeed(RESTORE + CHECK);
    expect([readTree(restored), readTrash(restored)]).toEqual([readTree(dir), readTrash(dir)]);
    expect(readTree(join(restored, ".rsmirror/kept"))).toEqual(readTree(join(dir, ".rsmirror/kept")));
    expect(await times(restored)).toEqual(await times(dir));
    expect(JSON.parse(readFileSync(join(restored, ".rsmirror/mirror.json"), "utf8")).state).toBeUndefined();
    const evidence = await exportEvidence({ dir: restored, out: join(tempDir(), "e.csv"), format: "csv" });
    expect(evidence).toMatchObject({ audits: 2, findings: 1, resolved: 1 });

    rmSync(restored, { recursive: true });
    const TIME = (await succeed("rclone lsf s3:bucket/mirror/replaced")).trim().split("\n").at(-1).replace("/", "");
    await succeed(RESTORE + GO_BACK, { TIME });
    expect(readTree(restored)).toEqual({ ...firstNight, [`${source.folder}/new`]: "new" });
    expect(brief((await shell(`${CHECK.trim()} --json`, places)).json)).toEqual(["extra /new"]);
    source.takeRequests();
    await succeed(CATCH_UP);
    expect([readTree(restored), source.takeDownloads()]).toEqual([readTree(dir), ["/pdf/1.pdf"]]);
  },
  240_000,
);
