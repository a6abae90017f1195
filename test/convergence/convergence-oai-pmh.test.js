// Random histories of an OAI-PMH provider, with faults and changes in the middle of runs.
import fc from "fast-check";
import { expect, test } from "vitest";
import { audit } from "../../dist/index.js";
import { DAY, HOUR, mirrorFor, Provider } from "../oai-pmh/support.js";
import { rounds, SEED, SOAK_TIMEOUT, tally } from "../support/soak.js";

const record = fc.nat(15);
const change = fc.oneof(
  { weight: 3, arbitrary: fc.tuple(fc.constant("put"), record, fc.nat(2)) },
  fc.tuple(fc.constant("remove"), record),
  fc.tuple(fc.constant("wait"), fc.constantFrom(1000, HOUR, 13 * HOUR, 3 * DAY)),
);
const trouble = fc.oneof(fc.tuple(fc.constantFrom("outage", "expire", "cut", "interrupt")), {
  weight: 2,
  arbitrary: change,
});
const step = fc.oneof(
  { weight: 5, arbitrary: change },
  fc.tuple(fc.constant("poison"), record),
  // A sync, perhaps a baseline, and what happens at which of its requests for a list.
  { weight: 3, arbitrary: fc.tuple(fc.constant("sync"), fc.boolean(), fc.option(fc.tuple(fc.nat(4), trouble))) },
);
const history = fc.record({
  settings: fc.record({
    granularity: fc.constantFrom("days", "seconds"),
    deletedRecord: fc.constantFrom("persistent", "no"),
    order: fc.constantFrom("date", "newest", "id"),
    pageSize: fc.constantFrom(2, 5, 100),
    skew: fc.constantFrom(0, 9 * HOUR, -5 * HOUR),
    withSize: fc.boolean(),
  }),
  sets: fc.constantFrom([], ["a", "b"]),
  initial: fc.nat(12),
  steps: fc.array(step, { minLength: 6, maxLength: 16 }),
});

async function play({ settings, sets, initial, steps }, { settle = true } = {}) {
  const provider = await Provider.of(initial, settings);
  const setsOf = (n) => [["a"], ["b"], ["a", "b"]][n % 3];
  for (const [n, held] of [...provider.records.values()].entries()) held.sets = setsOf(n);
  const { dir, run, held } = mirrorFor(provider, { sets, maxDelete: "100%" });
  const changes = {
    put: (n, version) => provider.put(n, `version ${version}`, { sets: setsOf(n) }),
    remove: (n) => provider.records.has(`oai:test:${n}`) && provider.remove(n),
    wait: (time) => Object.assign(provider, { now: provider.now + time }),
    poison: (n) => Object.assign(provider.records.get(`oai:test:${n}`) ?? {}, { poison: true }),
    expire: () => provider.epoch++,
  };
  /** Whether a provider that pages by position has changed in the middle of a list, which it need not show. */
  let disturbed = false;
  const syncStep = async (baseline, planned) => {
    const [at, [kind, ...args] = []] = planned ?? [];
    const controller = new AbortController();
    let lists = 0;
    provider.before = (query) => {
      if (!planned || !/^List[RI]/.test(query.verb) || lists++ < at) return undefined;
      if (kind === "outage") return { status: 502 };
      if (lists !== at + 1) return undefined;
      if (kind === "cut") return provider.answer(query)?.slice(0, -150);
      if (kind === "interrupt") controller.abort();
      else changes[kind](...args);
      disturbed ||= query.resumptionToken !== undefined && (kind === "put" || kind === "remove");
      return undefined;
    };
    const before = held();
    const result = await run({ baseline, signal: controller.signal }).catch((error) => {
      expect(error.code).toMatch(/^(interrupted|http-50[02]|malformed)$/);
    });
    provider.before = () => undefined;
    const [now, titles] = [held(), provider.titles()];
    const lost = Object.keys(before).filter((id) => id in titles && !(id in now));
    if (kind !== "put" && kind !== "remove" && !disturbed) {
      expect(lost).toEqual([]);
      if (result?.ok) expect(now).toMatchObject(titles);
    }
  };
  try {
    for (const [kind, ...args] of steps) await (kind === "sync" ? syncStep : changes[kind])(...args);
    for (const stored of provider.records.values()) stored.poison = false;
    const baseline = disturbed || settings.deletedRecord === "no";
    if (settle) expect(await run({ baseline })).toMatchObject({ ok: true });
    expect(held()).toEqual(provider.titles());
    expect(await audit({ dir })).toMatchObject({ ok: true });
  } finally {
    await provider.close();
  }
}

test("after any history of an OAI-PMH provider, one quiet sync leaves its records", { timeout: SOAK_TIMEOUT }, () => {
  const property = fc.asyncProperty(history, (drawn) => play(drawn).then(() => tally("OAI-PMH histories")));
  return fc.assert(property, { seed: SEED, numRuns: rounds(20), endOnFailure: !process.env.SHRINK });
});

test("the check fails for a mirror that is behind", async () => {
  const behind = {
    settings: {},
    sets: [],
    initial: 2,
    steps: [
      ["sync", false, null],
      ["put", 0, 1],
    ],
  };
  await play(behind);
  await expect(play(behind, { settle: false })).rejects.toThrow("deeply equal");
});
