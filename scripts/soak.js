// Runs the seeded suites long, in batches with a new seed each, and prints how far each part got.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { availableParallelism, tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { parseArgs } from "node:util";

const ROOT = fileURLToPath(new URL("..", import.meta.url));

/** A part is repeated until its tests have counted `goal` of its `unit`. One without a goal runs once. */
const PARTS = {
  histories: {
    tests: ["test/convergence/", "--no-file-parallelism", "-t", "any history"],
    soak: 2.5,
    unit: "histories",
    goal: 10_000,
  },
  kills: { tests: ["test/crash/", "-t", "kill -9"], soak: 4, unit: "kills", goal: 500 },
  faults: { tests: ["test/crash/faults"], soak: 1000, unit: "failed calls" },
  "dead-host": { tests: ["test/http/dead-host"], soak: 200, unit: "entries" },
  serve: { tests: ["test/mirror/leaks"], soak: 120, unit: "syncs" },
  reader: { tests: ["test/documents/properties", "test/documents/fuzz"], soak: 30 },
  storage: { tests: ["test/mirror", "test/crash/damage", "test/crash/full-disk"], soak: 10 },
};

const USAGE = `Usage: npm run soak -- [PART...] [--minutes N] [--seed N] [--jobs N]
Parts: ${Object.keys(PARTS).join(", ")} (default: all). Each gets at most --minutes (default 60).
A part with a goal runs --jobs batches at once (default: one a core).
Exit: 0 all goals reached, 1 a test failed, 2 wrong usage, 3 out of time or skipped.`;

function readArguments() {
  try {
    const options = {
      minutes: { type: "string", default: "60" },
      seed: { type: "string", default: process.env.SEED ?? "1" },
      jobs: { type: "string", default: `${availableParallelism()}` },
    };
    const { values, positionals } = parseArgs({ options, allowPositionals: true });
    const [minutes, seed, jobs] = [values.minutes, values.seed, values.jobs].map(Number);
    const unknown = positionals.find((name) => !Object.hasOwn(PARTS, name));
    if (unknown) throw new Error(`There is no part "${unknown}".`);
    if (!(minutes > 0 && minutes <= 10_000)) throw new Error("--minutes must be above 0 and at most 10,000.");
    if (!Number.isInteger(seed) || seed < 1) throw new Error("--seed must be a whole number from 1.");
    if (!Number.isInteger(jobs) || jobs < 1) throw new Error("--jobs must be a whole number from 1.");
    return { names: positionals.length > 0 ? positionals : Object.keys(PARTS), minutes, seed, jobs };
  } catch (error) {
    console.error(`${error.message}\n${USAGE}`);
    process.exit(2);
  }
}

let interrupted = false;
process.setMaxListeners(0);

/** Resolves to "passed", "failed", "out of time" or "interrupted". */
async function runBatch(tests, env, deadline) {
  const child = spawn(process.execPath, ["node_modules/vitest/vitest.mjs", "run", ...tests], {
    cwd: ROOT,
    env: { ...process.env, ...env },
    stdio: ["ignore", 2, 2],
    // A group of its own, so that its workers and their commands end with it.
    detached: true,
  });
  let stopped;
  const stop = (why) => {
    stopped = why;
    process.kill(-child.pid, "SIGKILL");
  };
  const interrupt = () => {
    interrupted = true;
    stop("interrupted");
  };
  const timer = setTimeout(stop, deadline - Date.now(), "out of time");
  process.on("SIGINT", interrupt).on("SIGTERM", interrupt);
  const [code] = await once(child, "exit");
  clearTimeout(timer);
  process.off("SIGINT", interrupt).off("SIGTERM", interrupt);
  return stopped ?? (code === 0 ? "passed" : "failed");
}

function readTally(file) {
  const counts = new Map();
  for (const line of readFileSync(file, "utf8").split("\n").filter(Boolean)) {
    const [what, count] = JSON.parse(line);
    counts.set(what, (counts.get(what) ?? 0) + count);
  }
  return counts;
}

async function runPart(name, { minutes, seed: firstSeed, jobs }) {
  const { tests, soak, unit, goal = 0 } = PARTS[name];
  const directory = mkdtempSync(join(tmpdir(), "rsmirror-soak-"));
  const tally = join(directory, "tally");
  const counted = () => readTally(tally).get(unit) ?? 0;
  const started = Date.now();
  /** The batches that did not pass. */
  const stops = [];
  let lastSeed = firstSeed - 1;
  const lane = async () => {
    do {
      const [seed, before] = [++lastSeed, counted()];
      const env = { SOAK: `${soak}`, SEED: `${seed}`, SOAK_TALLY: tally, TMPDIR: directory };
      const outcome = await runBatch(tests, env, started + minutes * 60_000);
      if (outcome !== "passed") stops.push({ outcome, seed });
      else if (unit && counted() === before) stops.push({ outcome: "skipped", seed });
    } while (stops.length === 0 && counted() < goal);
  };
  writeFileSync(tally, "");
  await Promise.all(Array.from({ length: goal ? jobs : 1 }, lane));
  const failed = stops.filter(({ outcome }) => outcome === "failed");
  const reached = goal > 0 && counted() >= goal;
  const outcome = failed[0]?.outcome ?? (reached ? undefined : stops[0]?.outcome) ?? "passed";
  const others = [...readTally(tally)].flatMap(([what, count]) => (what === unit ? [] : `, ${count} ${what}`));
  const done = unit ? `${counted()}${goal ? ` of ${goal}` : ""} ${unit}${others.join("")}` : `SOAK=${soak}`;
  rmSync(directory, { recursive: true, force: true, maxRetries: 5 });
  const seconds = Math.round((Date.now() - started) / 1000);
  const words = tests.map((word) => `"${word}"`).join(" ");
  const again = failed.map(({ seed }) => `\n  Again: SOAK=${soak} SEED=${seed} npx vitest run ${words}`).join("");
  return { outcome, line: `${name}: ${outcome}; ${done}; seeds ${firstSeed} to ${lastSeed}; ${seconds} s${again}` };
}

const { names, ...options } = readArguments();
const results = [];
for (const name of names) if (!interrupted) results.push(await runPart(name, options));
console.log(results.map(({ line }) => line).join("\n"));
const outcomes = results.map(({ outcome }) => outcome);
process.exitCode = outcomes.includes("failed") ? 1 : outcomes.every((outcome) => outcome === "passed") ? 0 : 3;
