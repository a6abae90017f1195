// Builds the Dockerfile with buildah and runs the image against a Source on loopback. Needs root, and no engine.
// Usage: node scripts/check-container.js [NODE_BINARY]. The base image is made from that Node, or from this one.
import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { chownSync, existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { PREPRINTS, PreprintServer } from "../fixtures/source.js";
import { playThreeNights } from "../test/support/three-nights.js";

const project = fileURLToPath(new URL("..", import.meta.url));
const work = mkdtempSync(join(tmpdir(), "rsmirror-container-"));
const volume = join(work, "volume");
const settings = join(work, "settings");
const storage = join(work, "storage.conf");
const env = { ...process.env, CONTAINERS_STORAGE_CONF: storage, BUILDAH_ISOLATION: "chroot" };
const sh = (command, ...args) =>
  execFileSync(command, args, { cwd: project, env, encoding: "utf8", stdio: ["ignore", "pipe", "inherit"] }).trim();

/** What an engine does for --read-only with one volume and mounted settings: new namespaces, so the command is PID 1 on a host of its own. */
const ENTER = `
  root=$1 volume=$2 settings=$3 user=$4 host=$5; shift 5
  hostname "$host"
  mount --bind "$root" "$root"
  mount --bind "$volume" "$root/data"
  mount --bind -o ro "$settings" "$root/etc/rsmirror"
  mount --rbind /dev "$root/dev"
  mount -t proc proc "$root/proc"
  mount -o remount,bind,ro "$root"
  exec unshare --root="$root" --wd=/data --setuid="\${user%:*}" --setgid="\${user#*:}" "$@"`;

let image;
let failed = 0;
const running = new Set();

function start(args, { entrypoint = image.config.Entrypoint, variables = [] } = {}) {
  const { root, config } = image;
  const namespaces = ["--pid", "--mount", "--uts", "--kill-child"];
  const enter = [
    "sh",
    "-ec",
    ENTER,
    "sh",
    root,
    volume,
    settings,
    config.User,
    `host-${Math.random().toString(36).slice(2)}`,
  ];
  const command = ["/usr/bin/env", "-i", ...config.Env, ...variables, ...entrypoint, ...args];
  const child = spawn("unshare", [...namespaces, ...enter, ...command]);
  running.add(child);
  let output = "";
  for (const stream of [child.stdout, child.stderr]) stream.on("data", (chunk) => (output += chunk));
  const ended = once(child, "close").then(([code]) => running.delete(child) && { code, output });
  const first = () => Number.parseInt(readFileSync(`/proc/${child.pid}/task/${child.pid}/children`, "utf8"), 10);
  return { ended, kill: (signal) => process.kill(first(), signal) };
}

async function expectExit({ ended }, expected, pattern = /(?:)/) {
  const { code, output } = await ended;
  assert.equal(code, expected, `Ended with ${code}, not ${expected}: ${output}`);
  assert.match(output, pattern);
}

async function check(name, work) {
  try {
    await work();
    console.log(`ok      ${name}`);
  } catch (error) {
    failed++;
    console.log(`FAILED  ${name}\n${error.message}`);
  }
}

/** Starts a writer, and resolves once it holds the lock and waits for the Source. */
async function stalled(source, args, options) {
  source.publish(PREPRINTS[0], Math.random());
  const asked = new Promise((done) => (source.stall = done));
  const writer = start(args, options);
  const early = await Promise.race([asked, writer.ended]);
  source.stall = undefined;
  assert.equal(early, undefined, early?.output);
  return writer;
}

const report = (name) => JSON.parse(readFileSync(join(volume, name), "utf8"));
const source = await PreprintServer.start();
try {
  writeFileSync(storage, `[storage]\ndriver = "vfs"\ngraphroot = "${work}/images"\nrunroot = "${work}/run"\n`);
  mkdirSync(volume);
  mkdirSync(settings);
  chownSync(volume, 1000, 1000);
  sh("scripts/base-image.sh", "localhost/base", resolve(process.argv[2] ?? process.execPath));
  sh("buildah", "build", "--pull-never", "--build-arg", "BASE=localhost/base", "--tag", "localhost/rsmirror", ".");
  const container = sh("buildah", "from", "--pull-never", "localhost/rsmirror");
  const { config } = JSON.parse(sh("buildah", "inspect", "--type", "image", "localhost/rsmirror")).OCIv1;
  image = { root: sh("buildah", "mount", container), config };
  console.log(`Built on Node ${sh("buildah", "run", container, "node", "--version")}`);
  for (const preprint of PREPRINTS) source.publish(preprint);
  const nightly = { entrypoint: ["rsmirror-nightly"], variables: ["RSMIRROR_REPAIR=1"] };
  const night = [source.url, "/data/mirror", "/data/reports"];
  const file = join(volume, "mirror", source.folder, `src/${PREPRINTS[1].id}.tex`);

  await check("production dependencies only", () => {
    const has = (name) => existsSync(`${image.root}/app/node_modules/${name}`);
    assert.deepEqual(["lmdb", "typescript", "vitest"].map(has), [true, false, false]);
  });
  await check("PID 1, not root, on a read-only root", () => {
    const probe = "try { fs.mkdirSync('/tmp/x') } catch (e) { console.log(process.pid, process.getuid(), e.code) }";
    return expectExit(start(["-e", probe], { entrypoint: ["node"] }), 0, /^1 1000 EROFS/);
  });
  await check("dry run, sync and audit", async () => {
    await expectExit(start(["sync", source.url, "mirror", "--dry-run"]), 0);
    await expectExit(start(["sync", source.url, "mirror"]), 0, /16 created/);
    await expectExit(start(["audit", "mirror"]), 0, /16 intact/);
    assert.equal(statSync(file).uid, 1000);
  });
  await check("the nightly job repairs and reports", async () => {
    writeFileSync(file, "damaged");
    await expectExit(start(night, nightly), 0, /Repaired/);
    assert.equal(report("reports/audit.json").repaired, 1);
  });
  for (const [name, args, options] of [
    ["rsmirror", ["sync", "mirror", "--report", "reports/sync.json"]],
    ["the nightly job", night, nightly],
  ]) {
    await check(`${name} stops on SIGTERM, and reports it`, async () => {
      rmSync(join(volume, "reports/sync.json"), { force: true });
      const writer = await stalled(source, args, options);
      writer.kill("SIGTERM");
      await expectExit(writer, 143);
      assert.equal(report("reports/sync.json").error.code, "interrupted");
    });
  }
  const writer = await stalled(source, ["sync", "mirror", "--timeout", "10m"]);
  await check("a second writer is refused", () => expectExit(start(["sync", "mirror"]), 4, /process 1 on host-/));
  await check("status works while another PID 1 writes", () => expectExit(start(["status", "mirror"]), 0, /16 files/));
  await check("a killed writer does not block the next", async () => {
    writer.kill("SIGKILL");
    await writer.ended;
    await expectExit(start(["sync", "mirror"]), 0, /In sync: 0 created, [12] updated/);
  });
  await check("two shards, and one report of both", async () => {
    for (const index of [1, 2]) {
      const args = [source.url, `shard-${index}`, `reports/shard-${index}`];
      await expectExit(start(args, { ...nightly, variables: [`RSMIRROR_SHARD=${index}/2`] }), 0);
    }
    await expectExit(
      start(["report", ...[1, 2].map((n) => `reports/shard-${n}/audit.json`), "--report", "all.json"]),
      0,
    );
    assert.equal(report("all.json").intact, 16);
  });
  await check("three nights from one configuration file and mounted secrets", async () => {
    const mails = await playThreeNights({
      settings,
      mirror: join(volume, "library"),
      reports: [join(volume, "nights"), "/data/nights"],
      night: () => start(["nightly", "/data/library", "--config", "/etc/rsmirror/rsmirror.toml"]).ended,
    });
    for (const { subject } of mails) console.log(`        ${subject}`);
  });
} finally {
  for (const child of running) child.kill("SIGKILL");
  source.close();
  rmSync(work, { recursive: true, force: true });
}
process.exitCode = failed > 0 ? 1 : 0;
