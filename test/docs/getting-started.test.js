import { spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { expect, onTestFinished, test } from "vitest";
import { COMMAND, readTree, run, tempDir } from "../support/mirror.js";

const fromRoot = (path) => fileURLToPath(new URL(`../../${path}`, import.meta.url));
const [SHOWN_PORT, SHOWN_DIRECTORY] = ["8642", "/srv/practice"];

/** Each `sh` block of a page, with the `text` block right after it. */
function stepsOf(page) {
  const blocks = readFileSync(fromRoot(page), "utf8").matchAll(/```sh\n([^`]*)```\n(?:\n```text\n([^`]*)```)?/g);
  return [...blocks].map(([, script, output = ""]) => ({ script, output }));
}

const stableLines = (text) =>
  text
    .replace(/\d{4}-\d\d-\d\d(T[\d:.]+Z)?/g, "DATE")
    .replace(/ in \d[^)\n]*\)/g, " in TIME)")
    .split("\n")
    // A slow machine adds lines of progress.
    .filter((line) => line !== "" && !/^(Reading|Syncing|Verifying): \d|^Waiting for /.test(line));

test("the commands of the guide print what it shows", { timeout: 240_000 }, async () => {
  // Installing is the subject of package.test.js.
  const [install, start, ...steps] = stepsOf("docs/getting-started.md");
  expect(install.script).toContain("npm install -g");

  const cwd = tempDir();
  const [, program, folder] = /^node "\$\(npm root -g\)\/rsmirror\/(.+)" (.+)$/m.exec(start.script);
  const source = spawn(process.execPath, [fromRoot(program), folder, "0"], { cwd });
  onTestFinished(() => source.kill());
  const greeting = String(await once(source.stdout, "data"));
  const [, port] = /:(\d+)\//.exec(greeting);
  const local = (text) => text.replaceAll(SHOWN_PORT, port).replaceAll(SHOWN_DIRECTORY, cwd);
  expect(greeting).toBe(local(start.output));

  for (const { script, output } of steps) {
    const shell = `exec 2>&1; rsmirror() { "${COMMAND.join('" "')}" "$@"; }\n${local(script)}`;
    const { code, stdout } = await run(["sh", "-c", shell], {}, cwd);
    const shown = stableLines(local(output));
    const printed = stableLines(stdout);
    expect.soft({ code, lines: printed }, `${script}\nprinted:\n${stdout}`).toEqual({ code: 0, lines: shown });
  }

  const { "restricted-diary.txt": _, ...open } = readTree(`${cwd}/${folder}`);
  expect(readTree(`${cwd}/mirror/127.0.0.1_${port}/files`)).toEqual(open);
  expect(readFileSync(`${cwd}/reports/nightly.html`, "utf8")).toContain("restricted-diary.txt");
});
