import { join } from "node:path";
import fc from "fast-check";
import { expect, test } from "vitest";
import { openEnvironment, Table } from "../../dist/mirror/state/table.js";
import { tempDir } from "../support/mirror.js";
import { rounds, SEED, SOAK_TIMEOUT } from "../support/soak.js";

// JavaScript puts the emoji before U+FFFD, and LMDB after it.
const text = fc.string({ unit: fc.constantFrom("a", "b", "7", "\u0001", "é", "\ufffd", "😀"), maxLength: 3 });
const number = fc.nat(20);
const KINDS = [text, number, fc.oneof(text, number, fc.tuple(number, fc.constantFrom("a", "b")))];

const step = (key) => fc.record({ action: fc.constantFrom("put", "insert", "remove"), key, handle: fc.nat(1) });
const transaction = (key) => fc.record({ steps: fc.array(step(key)), fails: fc.boolean(), reopen: fc.boolean() });
const histories = fc.oneof(...KINDS.map((key) => fc.array(transaction(key), { minLength: 3 })));

test("a table holds what was written, in whatever order the keys come", { timeout: SOAK_TIMEOUT }, async () => {
  const root = tempDir();
  let count = 0;
  const property = fc.asyncProperty(histories, async (history) => {
    const path = join(root, String(count++));
    const keys = history.flatMap(({ steps }) => steps.map(({ key }) => key));
    let environment = openEnvironment(path, "scratch");
    let model = new Map();
    let value = 0;
    for (const { steps, fails, reopen } of history) {
      const tables = [new Table(environment, "t"), new Table(environment, "t")];
      const changed = new Map(model);
      const rollback = new Error("rolled back");
      const work = () => {
        for (const { action, key, handle } of steps) {
          const name = JSON.stringify(key);
          const stays = action === "insert" && changed.has(name);
          expect(tables[handle][action](key, ++value)).toBe(action === "insert" ? !stays : undefined);
          if (action === "remove") changed.delete(name);
          else if (!stays) changed.set(name, value);
          expect(tables[1 - handle].get(key)).toBe(changed.get(name));
        }
        if (fails) throw rollback;
        model = changed;
      };
      if (fails) expect(() => environment.transactionSync(work)).toThrow(rollback);
      else environment.transactionSync(work);
      expect(keys.map((key) => tables[0].get(key))).toEqual(keys.map((key) => model.get(JSON.stringify(key))));
      expect(tables[0].size).toBe(model.size);
      if (!reopen) continue;
      await environment.close();
      environment = openEnvironment(path, "scratch");
    }
    await environment.close();
  });
  await fc.assert(property, { seed: SEED, numRuns: rounds(60), endOnFailure: true });
});
