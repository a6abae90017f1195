// Runs the seeded suites long, in batches with a new seed each, and prints how far each part got.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { parseArgs } from "node:util";

const ROOT = fileURLToPath(new URL("..", import.meta.url));

/** A part is repeated until its tests have counted `goal` of its `unit`. One without a goal runs once. */
const PARTS = {
  histories: { tests: ["test/convergence/convergence", "-t", "any history"], soak: 5, unit: "histories", goal: 10_000 },
  kills: { tests: ["test/crash/kill", "-t", "kill -9"], soak: 4, unit: "kills", goal: 500 },
  faults: { tests: ["test/crash/faults"], soak: 1000, unit: "failed calls" },
  reader: { tests: ["test/documents/properties"], soak: 30 },
  storage: { tests: ["test/mirror", "test/crash/damage", "test/crash/full-disk"], soak: 10 },
};

const USAGE = `Usage: npm run soak -- [PART...] [--minutes N] [--seed N]
Parts: ${Object.keys(PARTS).join(", ")} (default: all). Each gets at most --minutes (default 60).
Exit: 0 all goals reached, 1 a test failed, 2 wrong usage, 3 out of time or skipped.`;

function readArguments() {
  try {
    const options = {
      minutes: { type: "string", default: "60" },
      seed: { type: "string", default: process.env.SEED ?? "1" },
    };
    const { values, positionals } = parseArgs({ options, allowPositionals: true });
    const [minutes, seed] = [Number(values.minutes), Number(values.seed)];
    const unknown = positionals.find((name) => !Object.hasOwn(PARTS, name));
    if (unknown) throw new Error(`There is no part "${unknown}".`);
    if (!(minutes > 0 && minutes <= 10_000)) throw new Error("--minutes must be above 0 and at most 10,000.");
    if (!Number.isInteger(seed) || seed < 1) throw new Error("--seed must be a whole number from 1.");
    return { names: positionals.length > 0 ? positionals : Object.keys(PARTS), minutes, seed };
  } catch (error) {
    console.error(`${error.message}\n${USAGE}`);
    process.exit(2);
  }
}

let interrupted = false;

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

async function runPart(name, minutes, firstSeed) {
  const { tests, soak, unit, goal = 0 } = PARTS[name];
  const directory = mkdtempSync(join(tmpdir(), "rsmirror-soak-"));
  const tally = join(directory, "tally");
  const started = Date.now();
  let [seed, count, outcome] = [firstSeed - 1, 0];
  writeFileSync(tally, "");
  do {
    const env = { SOAK: `${soak}`, SEED: `${++seed}`, SOAK_TALLY: tally, TMPDIR: directory };
    outcome = await runBatch(tests, env, started + minutes * 60_000);
    const before = count;
    count = readFileSync(tally, "utf8").split(`${unit}\n`).length - 1;
    if (outcome === "passed" && unit && count === before) outcome = "skipped";
  } while (outcome === "passed" && count < goal);
  rmSync(directory, { recursive: true, force: true, maxRetries: 5 });
  const done = unit ? `${count}${goal ? ` of ${goal}` : ""} ${unit}` : `SOAK=${soak}`;
  const seconds = Math.round((Date.now() - started) / 1000);
  const again =
    outcome === "failed"
      ? `\n  Again: SOAK=${soak} SEED=${seed} npx vitest run ${tests.map((word) => `"${word}"`).join(" ")}`
      : "";
  return { outcome, line: `${name}: ${outcome}; ${done}; seeds ${firstSeed} to ${seed}; ${seconds} s${again}` };
}

const { names, minutes, seed } = readArguments();
const results = [];
for (const name of names) if (!interrupted) results.push(await runPart(name, minutes, seed));
console.log(results.map(({ line }) => line).join("\n"));
const outcomes = results.map(({ outcome }) => outcome);
process.exitCode = outcomes.includes("failed") ? 1 : outcomes.every((outcome) => outcome === "passed") ? 0 : 3;
