// Times whole processes, and watches their memory from outside.
import { execFileSync, spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";

export const BIN = fileURLToPath(new URL("../bin/rsmirror.js", import.meta.url));

export const rsmirror = (...args) => [process.execPath, BIN, ...args.map(String), "--json"];
export const shell = (script) => ["sh", "-ec", script];
export const installed = (command) => spawnSync("sh", ["-c", `command -v ${command}`]).status === 0;

export function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

/** Of a process and all below it. Pages of mapped files, such as LMDB's, are the kernel's to drop and do not count. */
function anonymousBytes(pid) {
  try {
    const own = Number(/RssAnon:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, "utf8"))[1]) * 1024;
    const children = readFileSync(`/proc/${pid}/task/${pid}/children`, "utf8").split(" ").filter(Boolean);
    // A child between fork and exec would count its parent's memory again.
    return Math.max(own, ...children.map(anonymousBytes));
  } catch {
    return 0;
  }
}

/** Runs a command to its end, which must be a success. Resolves to `{seconds, memory, stdout}`. */
export async function measure([command, ...args], cwd) {
  // No run is to pay for the writes of the one before.
  execFileSync("sync");
  const env = Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !/^(RSMIRROR|NODE)_|_proxy$/i.test(name)),
  );
  const started = performance.now();
  const child = spawn(command, args, { cwd, env, stdio: ["ignore", "pipe", "pipe"] });
  const output = { stdout: "", stderr: "" };
  for (const name of ["stdout", "stderr"]) {
    child[name].on("data", (chunk) => {
      output[name] = (output[name] + chunk).slice(-1_000_000);
    });
  }
  let memory = 0;
  const watch = setInterval(() => {
    memory = Math.max(memory, anonymousBytes(child.pid));
  }, 25);
  const [code] = await once(child, "close").finally(() => clearInterval(watch));
  const seconds = (performance.now() - started) / 1000;
  if (code !== 0)
    throw new Error(
      `${command} ${args.join(" ")} ended with ${code}:\n${output.stderr.slice(-2000)}${output.stdout.slice(-2000)}`,
    );
  return { seconds, memory, stdout: output.stdout };
}

/** Runs rsmirror, and throws unless its result has the expected counts: a fast wrong run is no measurement. */
export async function measureOurs(args, expected, variables = []) {
  const run = await measure(["env", ...variables, ...rsmirror(...args)]);
  const result = JSON.parse(run.stdout);
  for (const [name, value] of Object.entries({ ok: true, ...expected })) {
    if (result[name] !== value) throw new Error(`rsmirror ${args.join(" ")}: ${name} is ${result[name]}, not ${value}`);
  }
  return { ...run, result };
}

/**
 * Runs each contender in turn, `runs` times over. Resolves to `{seconds, memory, times}` by name: the median, the peak,
 * and the seconds of each round.
 */
export async function inTurn(runs, contenders) {
  const samples = Object.fromEntries(Object.keys(contenders).map((name) => [name, []]));
  for (let run = 0; run < runs; run++) {
    for (const [name, contender] of Object.entries(contenders)) samples[name].push(await contender(run));
  }
  return Object.fromEntries(
    Object.entries(samples).map(([name, all]) => {
      const times = all.map(({ seconds }) => seconds);
      console.error(`  ${name}: ${times.map((seconds) => seconds.toFixed(2)).join(", ")} s`);
      return [name, { seconds: median(times), memory: Math.max(...all.map(({ memory }) => memory)), times }];
    }),
  );
}
