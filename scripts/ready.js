// Makes a fresh clone runnable: installs the dependencies if they are missing or outdated, then builds.
import { execSync } from "node:child_process";
import { statSync } from "node:fs";
import { build } from "./build.js";

const cwd = new URL("..", import.meta.url);
const modified = (path) => statSync(new URL(path, cwd), { throwIfNoEntry: false })?.mtimeMs ?? 0;
const run = (command) => execSync(command, { cwd, stdio: ["ignore", 2, 2] });

const missing = modified("node_modules/typescript/package.json") === 0;
const outdated = modified("node_modules/.package-lock.json") < modified("package-lock.json");
// During an install, npm sees to what is outdated. A global one passes its flags down, which must not reach ours.
if (missing || (outdated && process.env.npm_lifecycle_event !== "prepare")) {
  run("npm ci --include=dev --ignore-scripts --global=false --prefix .");
}
await build();
