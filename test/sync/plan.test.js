import fc from "fast-check";
import { expect, onTestFinished, test } from "vitest";
import { RsmirrorError } from "../../dist/core/errors.js";
import { Scratch } from "../../dist/mirror/state/scratch.js";
import { keyOf } from "../../dist/mirror/state/table.js";
import { Plan } from "../../dist/sync/plan/plan.js";
import { TASK_CODEC } from "../../dist/sync/plan/task-codec.js";
import { tempDir } from "../support/mirror.js";
import { rounds, SEED, SOAK_TIMEOUT } from "../support/soak.js";

const runs = (count) => ({ numRuns: rounds(count), seed: SEED });
const rarely = (arbitrary) => fc.oneof({ weight: 6, arbitrary: fc.constant(undefined) }, arbitrary);
const url = fc.constantFrom("http://a/1", "http://a/2", "http://a/3", `http://a/${"long".repeat(200)}`);
const version = fc.record(
  {
    hashes: fc.constantFrom({}, { md5: "0".repeat(32) }),
    length: fc.nat(2),
    lastmod: fc.constantFrom(0, 1_700_000_000_000.25),
    type: fc.constantFrom("", "text/plain"),
    links: rarely(fc.constant([])),
    inline: rarely(fc.constant("")),
  },
  { requiredKeys: ["hashes"] },
);
const claim = fc.record({
  set: fc.constantFrom(1, 2),
  kind: fc.constantFrom("hold", "hold", "hold", "deleted"),
  versions: fc.oneof({ weight: 4, arbitrary: fc.tuple(version) }, fc.array(version, { maxLength: 2 })),
  repair: rarely(fc.constant(true)),
});

test("a task comes back from the spool as it went in, whether or not it fits a row", { timeout: SOAK_TIMEOUT }, () => {
  let rows = 0;
  const task = fc.record({ url, claims: fc.array(claim, { maxLength: 2 }), carried: rarely(fc.constant([])) });
  const property = fc.property(task, (given) => {
    const text = TASK_CODEC.encode(given);
    if (text.startsWith("[")) rows++;
    expect(TASK_CODEC.decode(text, keyOf(given.url))).toEqual(given);
  });
  fc.assert(property, runs(2000));
  expect(rows).toBeGreaterThan(0);
});

test("batches that break off leave the plan as it was", { timeout: SOAK_TIMEOUT }, async () => {
  const scratch = new Scratch(`${tempDir()}/scratch`);
  onTestFinished(() => scratch.close());
  const plan = new Plan({ state: { counter: () => 0 } }, scratch);
  const order = rarely(fc.record({ stage: fc.constantFrom("change", "retry"), time: fc.nat(3) }));
  const batch = fc.array(fc.tuple(url, claim, order), { maxLength: 4 });
  const resource = { id: 7, seq: 0, sets: [1, 2], hashes: { md5: "0".repeat(32) }, length: 1 };
  const held = new Map([["http://a/1", resource]]);
  const apply = (edits) => {
    for (const [url, claim, order] of edits) plan.setClaim(url, claim, held.get(url), order);
  };
  const snapshot = () => [
    [...plan.tasks()],
    plan.size,
    plan.bytes,
    plan.needOf(1),
    plan.needOf(2),
    plan.confirmed.size,
  ];
  const cut = new RsmirrorError("malformed", "it was cut short");
  const property = fc.asyncProperty(batch, fc.array(batch, { maxLength: 3 }), async (kept, batches) => {
    plan.confirmed.delete(resource.id);
    scratch.transaction(() => apply(kept));
    const before = snapshot();
    async function* broken() {
      yield* batches;
      throw cut;
    }
    await expect(plan.allOrNothing(broken(), apply)).rejects.toBe(cut);
    expect(snapshot()).toEqual(before);
  });
  await fc.assert(property, runs(1000));
});
