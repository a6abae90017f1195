// Finds the rate that a host accepts from its refusals, and keeps to it. Times are milliseconds on one steady clock.
//
// A refusal begins a hold, in which single requests probe at doubling distances. The first that is accepted ends it.
// A cycle runs from the end of one hold to the end of the next, so its average pace is one that the server allows,
// whether it counts in windows or in tokens. The next cycle starts at that pace, and leaves it along a cubic curve as
// TCP does (RFC 9438): hardly at first, and fast once the limit seems to have gone.

/** One request, over all its attempts. */
export class Attempts {
  sentAt = 0;
  /** How often it was refused again although others were accepted in between. */
  passedOver = 0;
  /** How many requests the host had accepted when it last refused this one. */
  acceptedBefore: number | undefined;
}

interface Hold {
  since: number;
  nextProbeAt: number;
  /** Whether a probe awaits its answer. */
  probing?: boolean;
  /** The interval in force when it began. */
  interval: number;
  /** Set once a download has ended in it: the limit may then be on connections, and say nothing of a rate. */
  freedAt?: number;
  /** Set once a URL that may be broken has drawn it out, on a host where no refused request has ever passed. */
  inconclusive?: boolean;
}

/** Doubles to just over a second and just over a minute, the usual windows. */
const FIRST_PROBE = 125;
const LONGEST_PROBE = 64_000;
/** A probe may end a hold at any time, so those who wait look this often. */
const POLL = 20;
/** A longer gap between two requests is our own idleness. */
const IDLE = 1000;
/** The rate doubles in this many lengths of the last cycle. */
const CYCLES_TO_DOUBLE = 4;
/** In accepted requests. */
const SHORT_CYCLE = 6;
const MAX_CREDIT = 20;
const MAX_PASSED_OVER = { certain: 6, uncertain: 4 };
/**
 * Refusals that go on through this many cycles, each slower than the last, are not about the rate: unless, at full
 * speed again, their share is above this.
 */
const FRUITLESS = { cycles: 10, share: 0.45 };
/** Shares of fewer refusals than this are mostly chance. */
const SAMPLE = 30;

/** Counted from the start of the hold, so that one late probe does not put off all the others. */
function nextProbe({ since, freedAt = since }: Hold, now: number): number {
  const doublings = Math.ceil(Math.log2((1.1 * (now - freedAt) + FIRST_PROBE / 2) / FIRST_PROBE));
  return Math.min(freedAt + FIRST_PROBE * 2 ** doublings, now + LONGEST_PROBE);
}

export class Throttle {
  /** The request for which patience ran out, until another is accepted. */
  exhaustedBy: Attempts | undefined;
  #hold: Hold | undefined;
  #lastSentAt = Number.NEGATIVE_INFINITY;
  #underWay = 0;
  #accepted = 0;
  /** Whether waiting has ever turned a refusal into an answer. */
  #waitingHelps = false;
  /** Refused requests that passed later. Each excuses one repeated refusal as the limit's doing, and not its URL's. */
  #credit = 0;
  #cycle = { since: Number.NEGATIVE_INFINITY, length: 0, accepted: 0 };
  #pace = { interval: 0, doubling: 1 };
  #lastSample = 0;
  #lastHeld = 0;
  /** The longest gap that the server itself has imposed. No limit calls for a pace much slower than that. */
  #longestGap = 0;
  #fruitless = 0;
  /** Since pacing was given up. */
  #tally = { sent: 0, refused: 0 };
  #pacingGivenUp = false;
  #pacingHelps = false;

  /** The hold, if there is one, and the time between requests that has been found. */
  get state(): { hold?: Readonly<Pick<Hold, "since" | "nextProbeAt">>; interval: number } {
    return { hold: this.#hold, interval: this.#interval() };
  }

  /** How long to wait before asking again. At 0 or below, a request may be sent. */
  wait(now: number): number {
    if (this.#hold) return this.#hold.probing ? POLL : Math.min(this.#hold.nextProbeAt - now, POLL);
    return this.#lastSentAt + this.#interval() - now;
  }

  sent(attempts: Attempts, now: number): void {
    const hold = this.#hold;
    if (hold) Object.assign(hold, { probing: true, nextProbeAt: nextProbe(hold, now) });
    else if (this.#lastSentAt >= 0) this.#cycle.length += Math.min(now - this.#lastSentAt, this.#interval() + IDLE);
    attempts.sentAt = now;
    this.#lastSentAt = now;
    this.#underWay++;
    this.#tally.sent++;
  }

  /** The server has begun an answer that is no refusal. */
  accepted(attempts: Attempts): void {
    this.#accepted++;
    this.#waitingHelps ||= attempts.acceptedBefore !== undefined;
    if (attempts.acceptedBefore !== undefined) this.#credit = Math.min(this.#credit + 1, MAX_CREDIT);
    this.exhaustedBy = undefined;
    const hold = this.#hold;
    if (hold && attempts.sentAt > hold.since) {
      this.#hold = undefined;
      const length = this.#cycle.length + attempts.sentAt - hold.since;
      this.#lastHeld = attempts.sentAt - hold.since;
      if (hold.freedAt === undefined && !hold.inconclusive) this.#learn(hold, length);
      this.#cycle = { since: attempts.sentAt, length: 0, accepted: 0 };
    }
    this.#cycle.accepted++;
  }

  /** An exchange is over, whatever came of it. */
  ended({ sentAt }: Attempts, now: number): void {
    this.#underWay--;
    const hold = this.#hold;
    if (hold && sentAt > hold.since) hold.probing = false;
    if (!hold || sentAt > hold.since || now - hold.since < IDLE) return;
    hold.freedAt = now;
    hold.nextProbeAt = now;
  }

  /**
   * Returns how long the request should stand aside before it asks again, or undefined if the refusal is a failure.
   * `certain` says that it can only mean a rate limit of unknown length, and `crowded` that others are waiting too.
   */
  refused(attempts: Attempts, now: number, certain: boolean, crowded: boolean): number | undefined {
    const overtaken = (attempts.acceptedBefore ?? this.#accepted) < this.#accepted;
    attempts.acceptedBefore = this.#accepted;
    this.#tally.refused++;
    if (this.exhaustedBy || (!certain && this.#accepted === 0)) return undefined;
    // Sent before the last hold ended, it is no news.
    if (attempts.sentAt < this.#cycle.since) return 0;
    if (overtaken && this.#credit > 0) {
      this.#credit--;
      attempts.passedOver = 0;
    } else if (overtaken || attempts.passedOver > 0) return this.#setAside(attempts, now, certain);
    if (!this.#hold) {
      this.#hold = { since: now, nextProbeAt: now + FIRST_PROBE, interval: this.#interval() };
    }
    const waited = attempts.sentAt - (this.#hold.freedAt ?? this.#hold.since);
    // However briefly it stands aside, it goes to the back of the queue, and the next probe is of another URL.
    if (waited < this.#patience(certain, crowded) || this.#underWay > 0) return 1;
    this.#hold = undefined;
    this.exhaustedBy = attempts;
    return undefined;
  }

  /** A 503 is as often an outage, or one broken resource. */
  #patience(certain: boolean, crowded: boolean): number {
    if (certain) return this.#accepted > 0 ? 120_000 : 60_000;
    return (crowded ? 7500 : 1500) * (this.#waitingHelps ? 8 : 1);
  }

  #interval(): number {
    const { interval, doubling } = this.#pace;
    return interval / (1 + (this.#cycle.length / doubling) ** 3);
  }

  /** The fault may be with its URL, so it holds nobody up. It may be bad luck too, so it outwaits a hold. */
  #setAside(attempts: Attempts, now: number, certain: boolean): number | undefined {
    const hold = this.#hold;
    if (hold)
      Object.assign(hold, {
        inconclusive: !this.#waitingHelps,
        nextProbeAt: Math.min(hold.nextProbeAt, now + FIRST_PROBE),
      });
    if (++attempts.passedOver > MAX_PASSED_OVER[certain ? "certain" : "uncertain"]) return undefined;
    // Refused this often while others pass, it was no sign of a limit, and the pace that it taught us is void.
    if (attempts.passedOver === MAX_PASSED_OVER.uncertain && !this.#waitingHelps)
      this.#pace.interval = this.#lastSample = 0;
    const held = Math.max(this.#lastHeld, hold ? now - hold.since : 0);
    return Math.max(FIRST_PROBE * 2 ** attempts.passedOver, Math.min(held, LONGEST_PROBE) / 2);
  }

  #learn(hold: Hold, length: number): void {
    let sample = length / Math.max(this.#cycle.accepted, 1);
    // Where the pace had risen steeply and the first probe passed, the limit is nearer to its end than to its average.
    if (hold.interval < this.#pace.interval / 1.5 && this.#lastHeld < 2 * FIRST_PROBE)
      sample = Math.min(sample, hold.interval * 1.25);
    const worthwhile = this.#worthPacing(sample > this.#pace.interval * 1.02);
    // One slow cycle may have been an outage. It takes two to show a limit.
    // And a pace that was refused almost at once is too fast, whatever so short a cycle may show.
    const floor = this.#cycle.accepted < SHORT_CYCLE ? Math.min(hold.interval, this.#pace.interval) * 1.15 : 0;
    this.#longestGap = Math.max(this.#longestGap, this.#lastHeld, hold.interval === 0 ? sample : 0);
    const interval = Math.min(Math.max(Math.min(sample, this.#lastSample), floor), 1.5 * this.#longestGap);
    const cycle = sample > 2 * interval ? Math.min(length, this.#pace.doubling) : length;
    const doubling = CYCLES_TO_DOUBLE * Math.max(cycle, 2 * SHORT_CYCLE * floor);
    this.#lastSample = sample;
    this.#pace = { interval: worthwhile ? interval : 0, doubling };
  }

  /** A server that refuses some requests at any rate would otherwise be asked ever more slowly. */
  #worthPacing(slower: boolean): boolean {
    const { sent, refused } = this.#tally;
    if (this.#pacingGivenUp) this.#pacingHelps ||= refused >= SAMPLE && refused / sent > FRUITLESS.share;
    else this.#tally = { sent: 0, refused: 0 };
    if (!this.#pacingGivenUp) this.#fruitless = Math.max(this.#fruitless + (slower ? 1 : -1), 0);
    this.#pacingGivenUp = this.#fruitless > FRUITLESS.cycles && !this.#pacingHelps;
    return !this.#pacingGivenUp;
  }
}
