import { spawnSync } from "node:child_process";

/** Whether this machine has a tool and lets us use it like this. */
export const works = (...command) => spawnSync(command[0], command.slice(1), { stdio: "ignore" }).status === 0;

export const UNSHARE = ["unshare", ...(process.getuid() === 0 ? [] : ["--user", "--map-root-user"])];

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
