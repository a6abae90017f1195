// The specification of a set's progress. Times under 1,000 are on the Source's clock, and NOW is on ours.
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { DAY } from "../../dist/core/time.js";
import * as progress from "../../dist/sync/plan/progress.js";
import { inline, site } from "../atom/support.js";

const NOW = 100 * DAY;
const NEW = { id: 2, source: 1, url: "https://example.org/set" };
/** Had a baseline yesterday, with a listing of 100, and has followed the changes up to 200. */
const CURRENT = { ...NEW, baselineAt: NOW - DAY, floor: 100, position: 200, followed: true };
const LOST = { ...CURRENT, holeUntil: 300 };
const AWAITING = { ...CURRENT, baselineBy: NOW - DAY };
const STATES = {
  reselected: progress.reselected(CURRENT),
  moved: progress.moved(CURRENT, "https://example.org/elsewhere"),
  unfinished: progress.unfinished(CURRENT),
  new: NEW,
  "changes-lost": LOST,
  "awaiting-listing": AWAITING,
  current: CURRENT,
};

const FAILURES = [{ url: "https://example.org/list", code: "http-500", message: "it failed" }];
const changes = (more) => ({ documents: 1, failures: [], ...more });
const listing = (more) => ({ documents: 1, failures: [], live: false, ...more });
const NO_CHANGES = changes({ documents: 0 });
const GAP = { gap: "there is a gap" };
const GONE = { ...GAP, gone: true, documents: 0 };

/** The state, the position, and what the user is told. */
function summary({ set, failure, warning }) {
  return [progress.stateOf(set), set.position, failure ? `fails: ${failure.code}` : warning ? "warns" : "silent"];
}

function why(set, more) {
  return progress.whyBaseline(set, { asked: false, changes: "recent", every: 7 * DAY, now: NOW, ...more });
}

describe("states", () => {
  test.each([
    // State, whether an unchanged listing is compared, how far its documents reach, why it needs a baseline
    ["reselected", true, 200, "the selection has changed"],
    ["moved", true, 200, "it has moved"],
    ["unfinished", true, 200, "the last one was not finished"],
    ["new", false, undefined, "this is the first sync"],
    ["changes-lost", false, 100, "some changes were lost"],
    ["awaiting-listing", false, 100, "the last listing was older than the changes"],
    ["current", false, 200, undefined],
  ])("%s", (state, ...expected) => {
    const set = STATES[state];
    expect([progress.stateOf(set), progress.isOwed(set), progress.reachOf(set), why(set)]).toEqual([
      state,
      ...expected,
    ]);
  });

  test.each([
    // From, and the state after a new selection, a move and an unfinished baseline
    ["current", "reselected", "moved", "unfinished"],
    ["new", "reselected", "moved", "unfinished"],
    ["changes-lost", "reselected", "moved", "unfinished"],
    ["awaiting-listing", "reselected", "moved", "unfinished"],
    ["unfinished", "reselected", "unfinished", "unfinished"],
    ["moved", "reselected", "moved", "moved"],
    ["reselected", "reselected", "reselected", "reselected"],
  ])("%s becomes %s, %s or %s, and keeps its position and its gap", (state, ...expected) => {
    const set = STATES[state];
    const next = [progress.reselected(set), progress.moved(set, "https://new.example/"), progress.unfinished(set)];
    expect(next.map(progress.stateOf)).toEqual(expected);
    expect(next[1].url).toBe("https://new.example/");
    for (const after of next)
      expect([after.position, progress.hasGap(after)]).toEqual([set.position, progress.hasGap(set)]);
  });

  test.each(Object.keys(STATES))("%s is new again once it is restarted", (state) => {
    expect(progress.restarted(STATES[state], NOW)).toEqual({ ...NEW, url: STATES[state].url, roundEnded: NOW });
  });

  test("lost changes outrank the wait for a listing", () => {
    expect(progress.stateOf({ ...LOST, ...AWAITING })).toBe("changes-lost");
  });

  test("the end of a round, and a listing that has not changed, only note the time", () => {
    expect(progress.afterRound(LOST, NOW)).toEqual({ ...LOST, roundEnded: NOW });
    expect(progress.afterUnchangedListing(LOST, NOW)).toEqual({ ...LOST, baselineAt: NOW });
  });
});

describe("why a baseline is due", () => {
  const DUE = "one is due every 7 days";
  const unread = { ...CURRENT, followed: false };

  test.each([
    ["the user asks", CURRENT, { asked: true }, "it was asked for"],
    ["the user asks for the first", NEW, { asked: true }, "this is the first sync"],
    ["the user asks for one that is owed", STATES.moved, { asked: true }, "it has moved"],
    ["the user asks after a gap", LOST, { asked: true }, "it was asked for"],
    ["there are no changes", CURRENT, { changes: "none" }, "the set has no list of changes"],
    ["changes have begun to be offered", unread, {}, "none of its changes have been read yet"],
    ["a whole history needs no listing to join", unread, { changes: "history" }, undefined],
  ])("%s", (_, set, circumstances, reason) => {
    expect(why(set, circumstances)).toBe(reason);
  });

  describe.each(["recent", "history"])("with %s changes", (kind) => {
    test.each([
      ["just under 7 days old", 7 * DAY - 1, undefined],
      ["7 days old", 7 * DAY, DUE],
      ["a day ahead, as clocks differ", -DAY, undefined],
      ["further ahead, as our clock was set back", -DAY - 1, DUE],
    ])("the last one is %s", (_, age, reason) => {
      expect(why({ ...CURRENT, baselineAt: NOW - age }, { changes: kind })).toBe(reason);
    });
  });

  test("a feed gets one baseline after our clock is set back", async () => {
    const { publish } = await site();
    const method = async () => (await publish(inline("urn:x:1", 1))).sets[0].method;
    vi.useFakeTimers({ toFake: ["Date"], now: Date.now() + 400 * DAY, shouldAdvanceTime: true });
    onTestFinished(() => vi.useRealTimers());
    expect([await method(), await method()]).toEqual(["baseline", "incremental"]);
    vi.useRealTimers();
    expect([await method(), await method()]).toEqual(["baseline", "incremental"]);
  });
});

describe("after changes", () => {
  test.each([
    ["they move the position", CURRENT, { until: 250 }, ["current", 250, "silent"]],
    ["but never back", CURRENT, { until: 150 }, ["current", 200, "silent"]],
    ["and not if they have no times", CURRENT, {}, ["current", 200, "silent"]],
    ["they settle no baseline that is owed", STATES.unfinished, { until: 250 }, ["unfinished", 250, "silent"]],
    ["nor the wait for a listing", AWAITING, { until: 250 }, ["awaiting-listing", 250, "silent"]],
    ["nor a loss", LOST, { until: 400 }, ["changes-lost", 400, "fails: gap"]],
    ["some were withdrawn", CURRENT, { ...GAP, resumesAt: 300, until: 400 }, ["changes-lost", 400, "fails: gap"]],
    [
      "a gap beside a failure proves nothing",
      CURRENT,
      { ...GAP, resumesAt: 300, failures: FAILURES },
      ["current", 200, "silent"],
    ],
    ["a gap of unknown end", CURRENT, GAP, ["current", 200, "warns"]],
    ["a list that we followed is gone", CURRENT, GONE, ["current", 200, "fails: gap"]],
    ["one that we never read is gone", { ...CURRENT, followed: false }, GONE, ["current", 200, "warns"]],
  ])("%s", (_, set, read, expected) => {
    expect(summary(progress.afterChanges(set, changes(read), true))).toEqual(expected);
  });

  test.each([
    ["they settle what is owed", STATES.reselected, { until: 250 }, ["current", 250, "silent"]],
    ["a gap fails one run", CURRENT, { ...GAP, resumesAt: 300, until: 400 }, ["current", 400, "fails: gap"]],
  ])("without a listing, %s", (_, set, read, expected) => {
    expect(summary(progress.afterChanges(set, changes(read), false))).toEqual(expected);
  });

  test("a loss reaches to the end of the latest gap", () => {
    const until = (resumesAt) => progress.afterChanges(LOST, changes({ ...GAP, resumesAt }), true).set.holeUntil;
    expect([until(250), until(350)]).toEqual([300, 350]);
  });

  test("a set is followed once a document of its changes has been read", () => {
    const followed = (set, read) => progress.afterChanges(set, read, true).set.followed;
    expect([followed(NEW, NO_CHANGES), followed(NEW, changes()), followed(CURRENT, NO_CHANGES)]).toEqual([
      false,
      true,
      true,
    ]);
  });
});

describe("after a whole history", () => {
  test.each(["new", "reselected", "moved", "unfinished", "current"])(
    "%s becomes current, unless a page failed",
    (state) => {
      const whole = progress.afterWholeHistory(STATES[state], changes({ until: 250 }), NOW);
      expect([...summary(whole), whole.set.baselineAt]).toEqual(["current", 250, "silent", NOW]);
      const broken = progress.afterWholeHistory(STATES[state], changes({ until: 250, failures: FAILURES }), NOW);
      expect(broken).toEqual({ set: STATES[state] });
    },
  );
});

describe("after a notification", () => {
  test.each([
    ["it moves the position", CURRENT, 250, false, "current", 250],
    ["but never back", CURRENT, 150, false, "current", 200],
    ["one after a gap needs a listing", CURRENT, 250, true, "awaiting-listing", 250],
    ["and the next does not end that wait", AWAITING, 250, false, "awaiting-listing", 250],
  ])("%s", (_, before, until, afterGap, ...expected) => {
    const set = progress.afterNotification(before, until, afterGap, NOW);
    expect([progress.stateOf(set), set.position, set.roundEnded]).toEqual([...expected, NOW]);
  });
});

describe("a listing", () => {
  test.each([
    ["of the first sync: from its time", NEW, { at: 150 }, { since: 150, coveredUntil: 150 }],
    ["older than our position: the same", CURRENT, { at: 150 }, { since: 150, coveredUntil: 150 }],
    ["newer: also those that we have not read", CURRENT, { at: 250 }, { since: 250, coveredUntil: 200 }],
    ["with only an earliest time: none is required", CURRENT, { notBefore: 150 }, { coveredUntil: 150 }],
    ["without a time: all", CURRENT, {}, {}],
  ])("gets changes laid over it, %s", (_, set, listed, query) => {
    expect(progress.changesAfter(set, listing(listed))).toEqual(query);
  });

  test.each([
    ["we have no position", NEW, 150, changes(GAP), false],
    ["it is as late as our position", CURRENT, 200, changes(GAP), false],
    ["it is older, and the changes since are all there", CURRENT, 150, changes(), false],
    ["it is older, and they have a gap", CURRENT, 150, changes(GAP), true],
    ["it is older, and they fail", CURRENT, 150, changes({ failures: FAILURES }), true],
    ["it is older, and there are none", CURRENT, 150, NO_CHANGES, true],
    ["it has no time, and they fail", CURRENT, undefined, changes({ failures: FAILURES }), true],
    ["it has no time, and they have a gap", CURRENT, undefined, changes(GAP), false],
  ])("may be outdated, or not, if %s", (_, set, at, read, outdated) => {
    expect(progress.isListingOutdated(set, listing({ at }), read)).toBe(outdated);
  });
});

describe("after a baseline", () => {
  const baseline = (set, listed, read) => progress.afterBaseline(set, listing(listed), changes(read), NOW);
  const resuming = (resumesAt) => ({ ...GAP, resumesAt, until: 400 });

  test.each(Object.keys(STATES))("%s becomes current, if the changes join the listing", (state) => {
    const transition = baseline(STATES[state], { at: 250 }, { until: 400 });
    expect(summary(transition)).toEqual(["current", 400, "silent"]);
    expect([transition.set.baselineAt, progress.coveredUntil(transition.set)]).toEqual([NOW, 250]);
  });

  test.each([
    ["no changes are offered", NEW, { at: 250 }, NO_CHANGES, ["current", 250, "silent"]],
    ["a part of the listing failed", CURRENT, { at: 250, failures: FAILURES }, {}, ["unfinished", 250, "silent"]],
    ["the Source has gone back in time", CURRENT, { at: 50 }, { until: 60 }, ["current", 60, "silent"]],
    ["an outdated listing keeps our position", CURRENT, { at: 150 }, NO_CHANGES, ["current", 200, "silent"]],
    ["so do changes that failed", CURRENT, {}, { failures: FAILURES }, ["current", 200, "silent"]],
    ["a live listing makes up for any gap", LOST, { at: 250, live: true }, resuming(300), ["current", 400, "silent"]],
    ["the changes never reached back", NEW, { at: 250 }, resuming(300), ["awaiting-listing", 400, "warns"]],
    ["we applied the withdrawn changes", CURRENT, { at: 150 }, resuming(200), ["current", 400, "silent"]],
    ["we did not, and the listing is older", CURRENT, { at: 250 }, resuming(300), ["changes-lost", 400, "fails: gap"]],
    ["a new listing is still older than the loss", LOST, { at: 250 }, NO_CHANGES, ["changes-lost", 250, "fails: gap"]],
    ["a new listing reaches the loss", LOST, { at: 300 }, NO_CHANGES, ["current", 300, "silent"]],
    ["a new listing still does not join", AWAITING, { at: 150 }, resuming(180), ["awaiting-listing", 400, "warns"]],
    [
      "failed changes do not end the wait",
      AWAITING,
      { at: 250 },
      { failures: FAILURES },
      ["awaiting-listing", 250, "silent"],
    ],
    ["a list that we followed is gone", CURRENT, { at: 150 }, GONE, ["awaiting-listing", 200, "fails: gap"]],
    ["it is gone, and the listing is renewed", CURRENT, { at: 250 }, GONE, ["awaiting-listing", 250, "warns"]],
  ])("%s", (_, set, listed, read, expected) => {
    expect(summary(baseline(set, listed, read))).toEqual(expected);
  });

  test("a set whose changes stay gone past a new listing is no longer followed", () => {
    expect([150, 250].map((at) => baseline(CURRENT, { at }, GONE).set.followed)).toEqual([true, false]);
  });

  test("a listing without a time covers the changes up to its earliest possible one", () => {
    expect(progress.coveredUntil(baseline(CURRENT, { notBefore: 120 }, {}).set)).toBe(120);
  });
});
