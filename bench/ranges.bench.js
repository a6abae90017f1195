// What real Sources are like, beside rclone: one connection is the limit, and it speaks TLS.
import { writeFileSync } from "node:fs";
import { inTurn, measure, measureOurs, shell } from "./measure.js";
import { entryOf, writeRandomFiles, writeResourceList, writeSource } from "./sources.js";

const CONCURRENCY = 16;

/** Publishes new files at `origin` under `prefix`, and times both tools at copying them. */
async function besideRclone(bench, { name, count, length, origin, prefix = "" }) {
  const { nginx, directory } = bench;
  // The source, and a copy by each tool in each round.
  const total = (2 * bench.runs + 1) * count;
  bench.needRoom(total * length, total + 100);
  const files = writeRandomFiles(nginx, name, count, length);
  const server = { ...nginx, url: origin };
  writeResourceList(server, name, count, (n) => entryOf(origin + prefix, files[n]));
  const url = writeSource(server, name, ["resourcelist"]);
  const [names, md5] = [`${directory}/${name}.names`, `${directory}/${name}.md5`];
  writeFileSync(names, files.map(({ path }) => `${path.slice(1)}\n`).join(""));
  writeFileSync(md5, files.map((file) => `${file.md5}  ${file.path.slice(1)}\n`).join(""));
  const { certificate } = nginx.tls;
  const secure = origin === nginx.tls.url;
  const copy = [
    `rclone -q --config '' copy --http-url ${origin}${prefix} :http: . --files-from ${names} --no-traverse`,
    `--transfers ${CONCURRENCY} --checkers ${CONCURRENCY} --multi-thread-cutoff 50M`,
    secure ? `--ca-cert ${certificate}` : "",
  ].join(" ");
  const trust = secure ? [`NODE_EXTRA_CA_CERTS=${certificate}`] : [];
  return inTurn(bench.runs, {
    rsmirror: () =>
      measureOurs(["sync", url, bench.newDirectory(), "--concurrency", CONCURRENCY], { created: count }, trust),
    rclone: () => measure(shell(`${copy}; md5sum -c --quiet ${md5}; sync -f .`), bench.newDirectory()),
  });
}

async function ranges(bench) {
  const work = { name: "ranges", count: 1, length: 200_000_000, origin: bench.nginx.url, prefix: "/limited" };
  const times = await besideRclone(bench, work);
  bench.compare("One file of 200 MB, at 20 MB/s a connection", times.rsmirror, "rclone, md5sum, sync", times.rclone, 1);
}

async function tls(bench) {
  const times = await besideRclone(bench, { name: "tls", count: 20_000, length: 8192, origin: bench.nginx.tls.url });
  bench.compare("Baseline over TLS, 20,000 files of 8 KiB", times.rsmirror, "rclone, md5sum, sync", times.rclone, 1);
}

async function tlsLarge(bench) {
  const work = { name: "tls-large", count: 500, length: 2_000_000, origin: bench.nginx.tls.url };
  const times = await besideRclone(bench, work);
  bench.compare("Baseline over TLS, 500 files of 2 MB", times.rsmirror, "rclone, md5sum, sync", times.rclone, 1);
}

export const cases = { ranges, tls, "tls-large": tlsLarge };
