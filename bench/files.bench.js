// Baselines and audits of real files, beside the tools that people use for the same.
import { execFileSync } from "node:child_process";
import { hash } from "node:crypto";
import { mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { algorithmsFor } from "../dist/audit/algorithms.js";
import { installed, inTurn, measure, measureOurs, shell } from "./measure.js";
import { entryOf, time, writeDocument, writeRandomFiles, writeResourceList, writeSource } from "./sources.js";

const CONCURRENCY = 16;
const SIZES = { small: [20_000, 8192], many: [100_000, 8192], large: [500, 2_000_000] };
const bare = (name, ...args) => [process.execPath, `${import.meta.dirname}/${name}.js`, ...args];
const made = new Map();

/** Makes the files of a size once, with their Source and the lists that the peers need. */
function filesOf({ nginx, directory }, name) {
  if (made.has(name)) return made.get(name);
  const files = writeRandomFiles(nginx, name, ...SIZES[name]);
  const list = (kind, line) => {
    writeFileSync(`${directory}/${name}.${kind}`, files.map(({ path, md5 }) => line(path.slice(1), md5)).join(""));
    return `${directory}/${name}.${kind}`;
  };
  writeResourceList(nginx, name, files.length, (n) => entryOf(nginx.url, files[n]));
  made.set(name, {
    files,
    url: writeSource(nginx, name, ["resourcelist"]),
    md5: list("md5", (path, md5) => `${md5}  ${path}\n`),
    curl: list("curl", (path) => `url = "${nginx.url}/${path}"\noutput = "${path}"\n`),
    names: list("names", (path) => `${path}\n`),
    aria2: list("aria2", (path, md5) => `${nginx.url}/${path}\n out=${path}\n checksum=md5=${md5}\n`),
  });
  return made.get(name);
}

const inNew = (bench, script) => () => measure(shell(script), bench.newDirectory());
const ours =
  (bench, url, count, concurrency = CONCURRENCY) =>
  () =>
    measureOurs(["sync", url, bench.newDirectory(), "--concurrency", concurrency], { created: count });

/** Runs one of the bare programs, which print how many files they have dealt with. */
async function measureBare(command, count) {
  const run = await measure(command);
  if (Number(run.stdout) !== count) throw new Error(`${command.join(" ")} printed ${run.stdout}, not ${count}`);
  return run;
}

const bareMirror = (bench, name, count, concurrency) => () =>
  measureBare(
    bare("bare-mirror", `${bench.nginx.url}/${name}/resourcelist.xml`, bench.newDirectory(), concurrency),
    count,
  );

function rcloneOf({ nginx }, { names, md5 }) {
  const flags = `--no-traverse --transfers ${CONCURRENCY} --checkers ${CONCURRENCY} --multi-thread-cutoff 50M`;
  return `rclone -q --config '' copy --http-url ${nginx.url} :http: . --files-from ${names} ${flags}; md5sum -c --quiet ${md5}; sync -f .`;
}

function curlOf(config, md5, concurrency = CONCURRENCY) {
  return `curl -sSf --no-progress-meter --parallel --parallel-max ${concurrency} --create-dirs -K ${config}; md5sum -c --quiet ${md5}; sync -f .`;
}

const runsOf = (bench, name) => (name === "many" ? bench.fewRuns : bench.runs);

async function baseline(bench, name, title, reach = {}) {
  const source = filesOf(bench, name);
  const { files, url, md5, curl } = source;
  const contenders = {
    rsmirror: ours(bench, url, files.length),
    rclone: inNew(bench, rcloneOf(bench, source)),
    curl: inNew(bench, curlOf(curl, md5)),
    ...(name !== "large" && { loop: bareMirror(bench, name, files.length, CONCURRENCY) }),
  };
  const runs = runsOf(bench, name);
  const total = Object.keys(contenders).length * runs * files.length;
  bench.needRoom(total * files[0].length, total);
  const times = await inTurn(runs, contenders);
  for (const peer of ["rclone", "curl"])
    bench.compare(title, times.rsmirror, `${peer}, md5sum, sync`, times[peer], reach[peer]);
  if (times.loop) bench.compare(title, times.rsmirror, "a bare loop", times.loop);
}

async function peers(bench) {
  for (const name of ["small", "large"]) {
    const { files, url, aria2 } = filesOf(bench, name);
    const origin = bench.nginx.url;
    const { RESYNC } = process.env;
    const scripts = {
      aria2: installed("aria2c") && `aria2c -q --no-conf -j ${CONCURRENCY} -i ${aria2}`,
      resync:
        RESYNC &&
        `${RESYNC} --baseline --hash md5 --sitemap ${origin}/${name}/resourcelist.xml ${origin}/=$PWD; test -f .${files.at(-1).path}`,
    };
    const contenders = Object.entries(scripts).filter(
      ([peer, script]) => script || console.error(`  ${peer} is not available`),
    );
    const times = await inTurn(bench.fewRuns, {
      rsmirror: ours(bench, url, files.length),
      ...Object.fromEntries(contenders.map(([peer, script]) => [peer, inNew(bench, `${script}; sync -f .`)])),
    });
    for (const [peer] of contenders) bench.compare(`Baseline, ${name} files`, times.rsmirror, peer, times[peer]);
  }
}

/** Returns the URL of a Source whose files each come after 50 ms. */
function distantSource({ nginx }, files) {
  if (!nginx.delays) throw new Error("nginx needs its echo module for this: install libnginx-mod-http-echo");
  writeResourceList(nginx, "latency", files.length, (n) => entryOf(`${nginx.url}/slow`, files[n]));
  return writeSource(nginx, "latency", ["resourcelist"]);
}

async function latency(bench) {
  const { nginx } = bench;
  const { files, curl, md5 } = filesOf(bench, "small");
  const url = distantSource(bench, files);
  const slowCurl = `${curl}.slow`;
  writeFileSync(slowCurl, readFileSync(curl, "utf8").replaceAll(nginx.url, `${nginx.url}/slow`));
  const { rsmirror, ...others } = await inTurn(bench.fewRuns, {
    rsmirror: ours(bench, url, files.length, 64),
    curl: inNew(bench, curlOf(slowCurl, md5, 64)),
    undici: () => measure(bare("bare-undici", nginx.url, `/slow${files[0].path}`, files.length, 64)),
    loop: bareMirror(bench, "latency", files.length, 64),
  });
  const share = files.length / rsmirror.seconds / 1280;
  const result = `${Math.round(share * 1280)} files/s, ${(share * 100).toFixed(1)}%`;
  bench.report(
    "Baseline, 50 ms per response, 64 at once",
    rsmirror,
    "the limit, 1,280 files/s",
    result,
    "93% or more",
    share >= 0.93,
  );
  bench.compare("The same", rsmirror, "curl, md5sum, sync", others.curl);
  bench.compare("The same", rsmirror, "undici alone, keeping nothing", others.undici);
  bench.compare("The same", rsmirror, "a bare loop", others.loop);
}

async function slowFlush(bench) {
  const library = `${bench.directory}/slow-flush.so`;
  execFileSync("cc", ["-shared", "-fPIC", "-DDELAY=20", "-o", library, `${import.meta.dirname}/slow-flush.c`, "-ldl"]);
  const compare = async (title, args, expected) => {
    const { slow, plain } = await inTurn(bench.fewRuns, {
      slow: () => measureOurs(args(), expected, [`LD_PRELOAD=${library}`]),
      plain: () => measureOurs(args(), expected),
    });
    bench.compare(`${title}, each flush 20 ms slower`, slow, "without the delay", plain);
  };
  const { files } = filesOf(bench, "small");
  const url = distantSource(bench, files);
  let dir;
  const sync = () => {
    dir = bench.newDirectory();
    return ["sync", url, dir, "--concurrency", 64];
  };
  await compare("Baseline, 50 ms per response", sync, { created: files.length });
  const audit = () => ["audit", dir, "--offline"];
  await measureOurs(audit(), { intact: files.length });
  await compare("Repeated audit, small files", audit, { intact: files.length });
}

async function dump(bench, name, reach) {
  const { nginx } = bench;
  const { files, md5 } = filesOf(bench, name);
  const [manifest, archive] = [`${nginx.root}/manifest.xml`, `${nginx.root}/dump/all.zip`];
  writeDocument(
    manifest,
    `capability="resourcedump-manifest" at="${time(0)}"`,
    files.map((file) => entryOf(nginx.url, file, ` path="${file.path}"`)),
  );
  mkdirSync(`${nginx.root}/dump`, { recursive: true });
  rmSync(archive, { force: true });
  execFileSync("zip", ["-q", archive, "-@"], {
    cwd: nginx.root,
    input: ["manifest.xml", ...files.map(({ path }) => path.slice(1))].join("\n"),
  });
  const bytes = readFileSync(archive);
  const entry = `<url><loc>${nginx.url}/dump/all.zip</loc><rs:md type="application/zip" length="${bytes.length}" hash="md5:${hash("md5", bytes)}"/></url>`;
  writeDocument(`${nginx.root}/dump/resourcedump.xml`, `capability="resourcedump" at="${time(0)}"`, [entry]);
  writeResourceList(nginx, "dump", files.length, (n) => entryOf(nginx.url, files[n]));
  const url = writeSource(nginx, "dump", ["resourcelist", "resourcedump"]);
  const times = await inTurn(runsOf(bench, name), {
    rsmirror: async () => {
      const run = await ours(bench, url, files.length)();
      if (run.result.packages.length !== 1 || run.result.warnings.length > 0)
        throw new Error(`The dump was not used: ${run.stdout}`);
      return run;
    },
    unzip: inNew(
      bench,
      `curl -sSfO ${nginx.url}/dump/all.zip; unzip -q all.zip; rm all.zip; md5sum -c --quiet ${md5}; sync -f .`,
    ),
  });
  const title = `Baseline from a dump of the ${files.length.toLocaleString("en")}`;
  bench.compare(title, times.rsmirror, "curl, unzip, md5sum, sync", times.unzip, reach);
}

/** Has the kernel drop the files of a directory from its cache. */
const UNCACHE = `
import os, sys
for folder, _, names in os.walk(sys.argv[1]):
    for name in names:
        descriptor = os.open(os.path.join(folder, name), os.O_RDONLY)
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        os.close(descriptor)`;

/** `reach` has the aims for a `warm` and a `cold` cache. */
async function audit(bench, name, title, reach = {}) {
  const { files, url } = filesOf(bench, name);
  const dir = bench.newDirectory();
  await measureOurs(["sync", url, dir], { created: files.length });
  const rsmirror = () => measureOurs(["audit", dir, "--offline"], { intact: files.length });
  const peer = (script) => () => measure(shell(`${script} > /dev/null`), dir);
  // The hash of a repeated audit on this processor, as OpenSSL names it.
  const fastest = algorithmsFor({ "sha-256": "" }, files[0].length, true).at(-1).replace("-", "");
  const digests = [...new Set(["sha256", fastest])];
  const openssl = (digest) =>
    peer(`find 127.0.0.1_* -type f | xargs -P2 -n ${files.length / 10} openssl dgst -${digest}`);
  const first = await rsmirror();
  const times = await inTurn(runsOf(bench, name), {
    rsmirror,
    md5deep: peer("md5deep -j2 -r 127.0.0.1_*"),
    ...Object.fromEntries(digests.map((digest) => [digest, openssl(digest)])),
  });
  bench.compare(`First audit, ${title}`, first, "md5deep -j2 -r", times.md5deep);
  bench.compare(`Repeated audit, ${title}`, times.rsmirror, "md5deep -j2 -r", times.md5deep, reach.warm);
  for (const digest of digests)
    bench.compare(`Repeated audit, ${title}`, times.rsmirror, `two of openssl dgst -${digest}`, times[digest]);
  if (name === "large") return;
  const tree = `${dir}/${readdirSync(dir).find((entry) => entry.startsWith("127"))}`;
  const cold = (run) => () => {
    execFileSync("python3", ["-c", UNCACHE, tree]);
    return run();
  };
  const uncached = await inTurn(runsOf(bench, name), {
    rsmirror: cold(rsmirror),
    md5deep: cold(peer("md5deep -j16 -r 127.0.0.1_*")),
    // On two cores it is fastest with four threads.
    loop: cold(() => measureBare(bare("bare-audit", tree, 4, fastest), files.length)),
  });
  bench.compare(
    `Repeated audit, ${title}, cold cache`,
    uncached.rsmirror,
    "md5deep -j16 -r",
    uncached.md5deep,
    reach.cold,
  );
  bench.compare("The same", uncached.rsmirror, "a bare loop", uncached.loop);
}

async function hugeFile(bench) {
  const runs = [];
  for (const length of [500_000_000, 5_000_000_000]) {
    bench.needRoom(2 * length, 10);
    const [file] = writeRandomFiles(bench.nginx, "huge", 1, length);
    writeResourceList(bench.nginx, "huge", 1, () => entryOf(bench.nginx.url, file));
    runs.push(await ours(bench, writeSource(bench.nginx, "huge", ["resourcelist"]), 1)());
    rmSync(bench.nginx.root + file.path);
  }
  bench.compareMemory("Memory, one 5 GB file", runs[1], "500 MB", runs[0]);
}

export const cases = {
  small: (bench) =>
    baseline(bench, "small", "Baseline, 20,000 files of 8 KiB, 16 at once", { rclone: 0.95, curl: 1.35 }),
  large: (bench) => baseline(bench, "large", "Baseline, 500 files of 2 MB, 16 at once", { rclone: 1, curl: 0.9 }),
  // Long enough for starting and for V8's compiler not to count much.
  many: async (bench) => {
    await baseline(bench, "many", "Baseline, 100,000 files of 8 KiB, 16 at once");
    await dump(bench, "many");
    await audit(bench, "many", "100,000 small files");
  },
  latency,
  "slow-flush": slowFlush,
  dump: (bench) => dump(bench, "small", 1.5),
  audit: async (bench) => {
    await audit(bench, "large", "large files", { warm: 0.8 });
    await audit(bench, "small", "small files", { warm: 1.5, cold: 1.2 });
  },
  "huge-file": hugeFile,
  peers,
};
