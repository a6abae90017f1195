// npm run bench -- [--runs N] [--dir DIR] [CASE...]
// Prints a Markdown table, and ends with 3 if a figure is out of reach. See docs/reference/performance.md.
import { execFileSync } from "node:child_process";
import { mkdirSync, mkdtempSync, readdirSync, rmSync, statfsSync } from "node:fs";
import { availableParallelism, cpus, tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { parseArgs } from "node:util";
import { installed } from "./measure.js";
import { startNginx } from "./nginx.js";

const TOOLS = {
  cc: "gcc libc6-dev",
  nginx: "nginx-light",
  curl: "curl",
  zip: "zip",
  unzip: "unzip",
  md5deep: "hashdeep",
  openssl: "openssl",
  python3: "python3",
  rclone: "rclone",
};

const cases = {};
for (const file of readdirSync(import.meta.dirname)
  .filter((name) => name.endsWith(".bench.js"))
  .sort()) {
  Object.assign(cases, (await import(`./${file}`)).cases);
}

const options = { runs: { type: "string", default: "11" }, dir: { type: "string", default: tmpdir() } };
const { values, positionals } = parseArgs({ options, allowPositionals: true });
const missing = Object.keys(TOOLS).filter((tool) => !installed(tool));
if (missing.length > 0 || positionals.some((name) => !(name in cases)) || !(Number(values.runs) >= 1)) {
  if (missing.length > 0) console.error(`First: apt-get install ${missing.map((tool) => TOOLS[tool]).join(" ")}`);
  console.error(`Usage: npm run bench -- [--runs N] [--dir DIR] [${Object.keys(cases).join("|")}]...`);
  process.exit(2);
}

const directory = mkdtempSync(join(resolve(values.dir), "rsmirror-bench-"));
const seconds = (run) => `${run.seconds.toFixed(run.seconds < 100 ? 2 : 0)} s`;
const megabytes = (run) => `${Math.round(run.memory / 1e6)} MB`;
/** The lowest and highest ratio of a single round. They show how far the machine's noise moves a figure. */
function spread(ours, theirs) {
  if (!(ours.times?.length > 1 && theirs.times)) return "";
  const ratios = ours.times.map((time, round) => time / theirs.times[round]);
  return ` (${Math.min(...ratios).toFixed(2)} to ${Math.max(...ratios).toFixed(2)})`;
}
let directories = 0;
const directoriesOfCase = [];

/** Gives back the room but keeps the files, as ext4 makes new ones slowly while it steers round freshly freed inodes. */
function emptyFilesOfCase() {
  for (const path of directoriesOfCase.splice(0))
    execFileSync("find", [path, "-type", "f", "-exec", "truncate", "--size=0", "{}", "+"]);
}

const bench = {
  directory,
  runs: Number(values.runs),
  /** For work that takes long, which varies less. */
  fewRuns: Math.min(Number(values.runs), 3),
  nginx: await startNginx(directory),
  /** Its files are emptied after the case. */
  newDirectory() {
    const path = join(directory, "runs", String(++directories));
    mkdirSync(path, { recursive: true });
    directoriesOfCase.push(path);
    return path;
  },
  needRoom(bytes, files) {
    const { bavail, bsize, ffree, files: inodes } = statfsSync(directory);
    if (bavail * bsize > bytes * 1.2 && (inodes === 0 || ffree > files * 1.2)) return;
    throw new Error(
      `This needs ${Math.ceil((bytes * 1.2) / 1e9)} GB and ${files} inodes in ${values.dir}. Give another --dir.`,
    );
  },
  report(work, ours, beside, result, reach = "", reached = true) {
    console.log(
      `| ${work} | ${seconds(ours)}, ${megabytes(ours)} | ${beside} | ${result} | ${reach}${reached ? "" : ": **missed**"} |`,
    );
    if (!reached) process.exitCode = 3;
  },
  compare(work, ours, peer, theirs, reach) {
    const ratio = ours.seconds / theirs.seconds;
    const beside = `${peer}: ${seconds(theirs)}, ${megabytes(theirs)}`;
    const result = ratio.toFixed(2) + spread(ours, theirs);
    this.report(work, ours, beside, result, reach && `${reach} or less`, ratio <= (reach ?? ratio));
  },
  compareMemory(work, ours, tenthName, tenth) {
    const ratio = ours.memory / tenth.memory;
    this.report(
      work,
      ours,
      `${tenthName}: ${megabytes(tenth)}`,
      ratio.toFixed(2),
      "300 MB and 1.25 or less",
      ours.memory <= 300e6 && ratio <= 1.25,
    );
  },
};

process.on("SIGINT", () => process.exit(130));
process.on("exit", () => {
  bench.nginx.stop();
  console.error(`Removing ${directory}. After a whole run, that takes some minutes.`);
  rmSync(directory, { recursive: true, force: true });
});

console.log(
  `Node ${process.versions.node}, ${availableParallelism()} cores of ${cpus()[0].model}, medians of up to ${bench.runs} runs\n`,
);
console.log("| Work | rsmirror | Beside | Ratio or result | Aim |\n|---|---|---|---|---|");
for (const name of positionals.length > 0 ? positionals : Object.keys(cases)) {
  console.error(name);
  await cases[name](bench);
  emptyFilesOfCase();
}
bench.nginx.stop();
