import { cpSync, rmSync } from "node:fs";
import { expect, test } from "vitest";
import { audit, ls, status, sync } from "../../dist/index.js";
import { site } from "../signposting/site.js";
import { canInject, countCalls, runWithFault } from "../support/crash.js";
import { collect, readTrash, readTree, tempDir } from "../support/mirror.js";
import { rounds, SOAK_TIMEOUT, seeded, tally } from "../support/soak.js";
import { digest } from "../support/xml.js";

test.skipIf(!canInject).each(["first", "later"])(
  "kill -9 in a %s run that follows links loses nothing, and nothing committed is fetched again",
  { timeout: SOAK_TIMEOUT },
  async (night) => {
    const { server, dir, pages, page, file, run, asked } = await site();
    for (let n = 0; n < 9; n++) page(`/${n}`, [`/${n}a`, `/${n}b`]);
    const template = tempDir();
    if (night === "later") {
      await run({ dir: template });
      for (let n = 0; n < 6; n++) {
        file(`/${n}a`, `%PDF ${n} revised`);
        if (n < 2) pages.delete(`/${n}`);
        else page(`/${n}`, [`/${n}a`, `/${n}c`]);
      }
    }
    const reset = () => {
      rmSync(dir, { recursive: true });
      cpSync(template, dir, { recursive: true, preserveTimestamps: true });
    };
    const args = ["sync", `${server.url}/sitemap.xml`, dir, "--follow", "item"];
    reset();
    const { stderr } = await runWithFault(args, dir, { call: "any", at: 0 });
    const trash = () => (night === "later" ? readTrash(dir) : {});
    const expected = [readTree(dir), trash()];
    const random = seeded(night);
    let kills = 0;
    for (let round = 0; round < rounds(3); round++) {
      const call = ["sync", "rename", "write"][round % 3];
      const at = 1 + random(countCalls(stderr, call));
      const note = `killed at ${call} ${at}`;
      reset();
      if ((await runWithFault(args, dir, { call, at })).signal === "SIGKILL") {
        kills++;
        tally("kills");
      }
      const records = await collect(ls({ dir })).catch(() => []);
      const committed = records.filter(
        ({ path, hashes }) => hashes["sha-256"] === digest("sha-256", expected[0][path] ?? ""),
      );
      asked();
      expect(await sync({ url: args[1], dir, follow: ["item"] }), note).toMatchObject({ ok: true, warnings: [] });
      const again = asked().filter((line) =>
        committed.some(({ url }) => line === `${url.slice(server.url.length)} 200`),
      );
      expect([readTree(dir), trash(), again], note).toEqual([...expected, []]);
      expect(await status({ dir }), note).toMatchObject({ files: Object.keys(expected[0]).length, pending: 0 });
      expect((await audit({ dir })).findings, note).toEqual([]);
    }
    expect(kills).toBeGreaterThan(rounds(3) / 2);
  },
);
