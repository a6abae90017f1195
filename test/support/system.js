import { spawn, spawnSync } from "node:child_process";
import { onTestFinished } from "vitest";
import { BIN, cleanEnv, collect } from "./mirror.js";

export const COMMAND = [process.execPath, BIN];

/** Whether this machine has a tool and lets us use it like this. */
export const works = (...command) => spawnSync(command[0], command.slice(1), { stdio: "ignore" }).status === 0;

export const UNSHARE = ["unshare", ...(process.getuid() === 0 ? [] : ["--user", "--map-root-user"])];

/** Like `rsmirror()`, for any command line. */
export function run([file, ...args], env) {
  const child = spawn(file, args, { env: cleanEnv(env), stdio: ["ignore", "pipe", "pipe"] });
  onTestFinished(() => child.kill("SIGKILL"));
  const text = async (stream) => Buffer.concat(await collect(stream)).toString();
  const closed = new Promise((resolve) => child.on("close", (code, signal) => resolve({ code, signal })));
  const done = Promise.all([closed, text(child.stdout), text(child.stderr)]).then(([end, stdout, stderr]) => ({
    ...end,
    stdout,
    stderr,
    get json() {
      return JSON.parse(stdout);
    },
  }));
  return Object.assign(done, { child });
}

/** Holds back the answers for a path. `reached` resolves at its first request, and `open` lets all through. */
export function gate(server, path) {
  const result = {};
  const opened = new Promise((resolve) => {
    result.open = resolve;
  });
  result.reached = new Promise((resolve) => {
    server.hooks.set(path, async () => {
      resolve();
      await opened;
      return server.lookUp(path);
    });
  });
  return result;
}
