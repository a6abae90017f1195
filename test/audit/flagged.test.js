import { expect, test } from "vitest";
import { audit } from "../../dist/index.js";
import { readTree, rsmirror, tempDir } from "../support/mirror.js";
import { Source } from "../support/source.js";
import { brief, FILES, rot } from "./support.js";

test("a file kept despite a mismatch is flagged, and checked against our own hash", async () => {
  const source = await Source.of(FILES);
  const dir = tempDir();
  source.hooks.set("/abs/1", "not what is listed");
  await rsmirror(["sync", source.url, dir, "--keep-mismatched"]);
  expect(await audit({ dir })).toMatchObject({ ok: true, intact: 4, flagged: 1, ownHash: 1 });
  rot(`${dir}/${source.folder}/abs/1`);
  source.put("/pdf/1.pdf", "revised");
  source.takeRequests();
  expect(brief(await audit({ dir }))).toEqual(["corrupt /abs/1", "stale /pdf/1.pdf"]);
  expect(source.takeDownloads()).toEqual([]);
  expect(await audit({ dir, repair: true })).toMatchObject({ ok: true, repaired: 2 });
  expect(readTree(dir)[`${source.folder}/abs/1`]).toBe("not what is listed");
  expect(await audit({ dir })).toMatchObject({ ok: true, flagged: 1 });
});
