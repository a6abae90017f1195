import { expect, test } from "vitest";
import { TransferProgress } from "../../dist/sync/transfer/progress.js";

const unlisted = { url: "http://a/", claims: [{ kind: "hold", versions: [{ hashes: {} }] }] };

test("the total of bytes is known while every file that is left has an announced length", () => {
  let last;
  const reporter = {
    progress(event) {
      last = event;
    },
  };
  const progress = new TransferProgress({ size: 3, bytes: 0 }, reporter);
  const [a, b, c] = [1, 2, 3].map(() => ({ received: 0, length: 0 }));
  progress.received(a, 0, 100);
  progress.received(b, 0, 50);
  progress.received(a, 40);
  expect(last).toEqual({ phase: "transfer", done: 0, total: 3, bytes: 40, totalBytes: undefined });
  progress.finished(unlisted, c);
  expect(last).toMatchObject({ done: 1, bytes: 40, totalBytes: 150 });
  // The attempt fails, and the next one meets a longer file.
  progress.received(a, -40);
  progress.received(a, 0, 120);
  expect(last).toMatchObject({ bytes: 0, totalBytes: 170 });
  // A file that is given up is no longer waited for.
  progress.finished(unlisted, b);
  progress.received(a, 120);
  expect(last).toMatchObject({ done: 2, bytes: 120, totalBytes: 120 });
});
