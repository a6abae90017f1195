import { join } from "node:path";
import fc from "fast-check";
import { expect, test } from "vitest";
import { findDamage } from "../../dist/mirror/state/health.js";
import { openEnvironment, Table } from "../../dist/mirror/state/table.js";
import { run, tempDir } from "../support/mirror.js";
import { rounds, SEED, SOAK_TIMEOUT, seeded } from "../support/soak.js";

const text = fc
  .tuple(
    fc.constantFrom("a", "ab", "é", "😀", "p".repeat(590)),
    fc.string({ unit: fc.constantFrom(..."ab/é~"), maxLength: 5 }),
  )
  .map((parts) => parts.join(""));
const number = fc.oneof(fc.nat(300), fc.maxSafeNat());
const key = fc.oneof(text, number, fc.tuple(fc.nat(3), text), fc.tuple(fc.nat(3), text, number));
const optional = (value) => fc.option(value, { nil: undefined, freq: 3 });
const query = fc.record({
  start: optional(key),
  end: optional(key),
  reverse: fc.boolean(),
  exclusiveStart: fc.boolean(),
  limit: optional(fc.integer({ min: 1, max: 40 })),
});

test("a reader sees what LMDB itself sees", { timeout: SOAK_TIMEOUT }, async () => {
  const root = tempDir();
  let count = 0;
  const writes = fc.array(fc.tuple(key, optional(fc.constantFrom(0, 10, 900, 2100, 9000))), {
    maxLength: 400,
    size: "max",
  });
  const property = fc.asyncProperty(
    fc.tuple(writes, writes),
    fc.array(query, { minLength: 20 }),
    async (commits, queries) => {
      const path = join(root, String(count++));
      const writer = openEnvironment(path, "scratch");
      const reader = openEnvironment(path, "read");
      const [seen, real] = [reader, writer].map((environment) => environment.openDB({ name: "t", encoding: "string" }));
      try {
        for (const changes of commits) {
          writer.transactionSync(() => {
            for (const [key, size] of changes) {
              if (size === undefined) real.removeSync(key);
              else real.putSync(key, JSON.stringify("é".repeat(size)));
            }
          });
          for (const [key] of commits.flat()) expect(seen.get(key)).toBe(real.get(key));
          // Keys that are there make better bounds than chance does.
          const near = queries.map((query, n) => ({ ...query, start: changes[n]?.[0] }));
          for (const query of [{}, ...queries, ...near]) {
            const lengths = (database) =>
              [...database.getRange({ ...query })].map(({ key, value }) => [key, value.length]);
            expect(JSON.stringify(lengths(seen)), JSON.stringify(query)).toBe(JSON.stringify(lengths(real)));
            const { start, end } = query;
            expect(seen.getKeysCount({ start, end })).toBe(real.getKeysCount({ start, end }));
          }
          expect(seen.getStats().entryCount).toBe(real.getStats().entryCount);
          expect(await findDamage(path)).toBeUndefined();
        }
      } finally {
        await Promise.all([reader.close(), writer.close()]);
      }
    },
  );
  await fc.assert(property, { seed: SEED, numRuns: rounds(10), endOnFailure: true });
});

test("a reader gets whole records while another process rewrites every page", { timeout: SOAK_TIMEOUT }, async () => {
  const path = tempDir();
  const keys = Array.from({ length: 300 }, (_, n) => n);
  const script = `
    import { openEnvironment, Table } from ${JSON.stringify(new URL("../../dist/mirror/state/table.js", import.meta.url))};
    const environment = openEnvironment(${JSON.stringify(path)}, "scratch");
    const table = new Table(environment, "t");
    for (let round = 0; round <= ${rounds(400)}; round++) environment.transactionSync(() => {
      for (let key = 0; key < ${keys.length}; key++) table.put(key, { key, round, pad: "x".repeat((key * round) % 3000) });
    });
    await environment.close();`;
  await openEnvironment(path, "scratch").close();
  const reader = openEnvironment(path, "read");
  const table = new Table(reader, "t");
  const random = seeded("pairs");
  let end;
  run([process.execPath, "--input-type=module", "-e", script]).then((result) => {
    end = result;
  });
  const seen = new Set();
  while (!end) {
    const rows = [...table.entries()];
    if (rows.length > 0) {
      expect(rows.map(([key]) => key)).toEqual(keys);
      expect(rows.filter(([key, row]) => row.key !== key || row.pad.length !== (key * row.round) % 3000)).toEqual([]);
      const pair = [random(300), random(300)];
      const [a, b] = reader.transactionSync(() => pair.map((key) => table.get(key).round));
      expect(a).toBe(b);
      seen.add(a);
    }
    await new Promise(setImmediate);
  }
  expect(end).toMatchObject({ code: 0, stderr: "" });
  expect(seen.size).toBeGreaterThan(1);
  await reader.close();
});
