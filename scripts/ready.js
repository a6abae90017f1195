// Makes a fresh clone runnable: installs the dependencies if they are missing or outdated, then builds.
import { execSync } from "node:child_process";
import { statSync } from "node:fs";

const cwd = new URL("..", import.meta.url);
const modified = (path) => statSync(new URL(path, cwd), { throwIfNoEntry: false })?.mtimeMs ?? 0;
const run = (command) => execSync(command, { cwd, stdio: ["ignore", 2, 2] });

if (modified("node_modules/.package-lock.json") < modified("package-lock.json")) {
  run("npm ci --include=dev --ignore-scripts");
}
run("npm run --silent build");
