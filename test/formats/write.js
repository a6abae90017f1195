// Has a build write a sample mirror and usage store: node test/formats/write.js BIN fixtures/formats/N.tar.gz [SYNC OPTION...]
import { execFile } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";
import { cleanEnv } from "../support/mirror.js";
import { WHO_FLAGS } from "../usage/support.js";
import { HOSTS, scene } from "./scene.js";

const [bin, sample, ...options] = process.argv.slice(2);
const execute = promisify(execFile);
const dir = mkdtempSync(join(tmpdir(), "rsmirror-sample-"));
const { hashed, hashless, advance, env, close } = await scene();
const rsmirror = (...args) => execute(process.execPath, [bin, ...args], { env: cleanEnv(env) });

for (const url of [hashed.url, hashless.url, `http://${HOSTS.other}/feed`]) await rsmirror("sync", url, dir);
const day = ["--from", "2024-03-01", "--to", "2024-03-01"];
await rsmirror("usage", "harvest", `http://${HOSTS.other}/sushi`, dir, ...day, ...WHO_FLAGS);
await rsmirror("audit", dir, "--offline");
advance();
hashed.hooks.set("/failed", { status: 403 });
await rsmirror("sync", dir, ...options).catch((error) => error.code === 3 || Promise.reject(error));
await close();
await execute("tar", ["-czf", sample, "--owner=0", "--group=0", "--numeric-owner", "-C", dir, "."]);
rmSync(dir, { recursive: true });
