import { expect, test } from "vitest";
import { classify } from "../../dist/core/errors.js";
import { networkError } from "../../dist/http/errors.js";
import { COMMAND, readTree, rsmirror, run, tempDir } from "../support/mirror.js";
import { Source } from "../support/source.js";

const ADVICE = { code: "io-error", message: expect.stringContaining("ulimit -n") };

test("a sync that runs out of open files names the limit, and the next finishes the job", async () => {
  const source = await Source.of(Object.fromEntries(Array.from({ length: 200 }, (_, n) => [`/${n}`, `file ${n}`])));
  const args = ["sync", source.url, tempDir(), "--json"];
  const limited = await run(["sh", "-c", 'ulimit -n 64 && exec "$@"', "sh", ...COMMAND, ...args, "--concurrency=100"]);
  expect([limited.code, limited.json.error]).toEqual([1, ADVICE]);
  expect((await rsmirror(args)).code).toBe(0);
  expect(readTree(args[2])).toEqual(source.files());
});

test("a directory is not called unreadable for want of open files", async () => {
  const script = `
    import { openSync } from "node:fs";
    import { walk } from "${new URL("../../dist/mirror/tree/walk.js", import.meta.url)}";
    const { stdout } = process;
    try {
      for (;;) openSync("/dev/null");
    } catch {}
    try {
      stdout.write(JSON.stringify([...walk(process.argv[1])]));
    } catch ({ code }) {
      stdout.write(code);
    }`;
  const node = [process.execPath, "--input-type=module", "-e", script, tempDir()];
  expect((await run(["sh", "-c", 'ulimit -n 64 && exec "$@"', "sh", ...node])).stdout).toBe("EMFILE");
});

test("a thread that cannot start for want of open files is no bug of ours", () => {
  const error = Object.assign(new Error("Worker initialization failure: EMFILE"), { code: "ERR_WORKER_INIT_FAILED" });
  expect(classify(error)).toMatchObject(ADVICE);
});

test.each([false, true])("a socket that cannot be opened blames neither server nor proxy (proxied: %s)", (proxied) => {
  const cause = Object.assign(new Error("connect EMFILE 127.0.0.1:80"), { code: "EMFILE" });
  const { message, details } = networkError(new AggregateError([cause]), proxied);
  expect(message).toMatch(/^too many files are open .*ulimit -n/);
  expect(details).toEqual({ transient: true, symptom: "overloaded" });
});
