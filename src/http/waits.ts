// Says what a run is waiting for, so that it never seems to hang.
import type { Reporter } from "../core/reporter.js";
import { formatDuration } from "../core/text.js";
import type { Exchange } from "./exchange.js";
import type { Host } from "./host.js";

/** In milliseconds. A shorter wait is not worth a line. */
const NOTICEABLE = 3000;
/** A server is given this many seconds before its silence is mentioned. */
const SILENT_SECONDS = 5;
/** The time between lines of one kind about one host doubles from the first to the longest. */
const GAP = { first: 15_000, longest: 300_000 };
/** A pause this long is announced however many came before it. */
const LONG_PAUSE = 30_000;

type Kind = "silence" | "pause" | "back-off" | "refusal" | "rate" | "spacing";

interface Said {
  next: Partial<Record<Kind, { at: number; gap: number }>>;
  /** When the last pause that was announced ends. */
  pausedUntil: number;
}

function rateOf(interval: number): string {
  if (interval >= 1000) return `one request every ${formatDuration(interval)}`;
  return `${(1000 / interval).toFixed(interval > 100 ? 1 : 0)} requests a second`;
}

export class Waits {
  readonly #reporter;
  readonly #timeout;
  readonly #said = new WeakMap<Host, Said>();
  readonly #timer;

  /** One timer looks at all that are `active`, so that a request costs nothing. */
  constructor(reporter: Reporter, active: Iterable<Exchange>, timeout: number) {
    this.#reporter = reporter;
    this.#timeout = timeout;
    this.#timer = setInterval(() => {
      // One line a second at most, however many hosts are silent.
      let told = false;
      for (const exchange of active) {
        const seconds = exchange.countSilence();
        if (!told && seconds >= SILENT_SECONDS) told = this.#silent(exchange, seconds);
      }
    }, 1000).unref();
  }

  close(): void {
    clearInterval(this.#timer);
  }

  /** The host admits no request just now. */
  heldBack(host: Host, now = performance.now()): void {
    const { name, pausedUntil, spacing, throttle } = host;
    const { hold, interval } = throttle.state;
    const said = this.#saidOf(host);
    if (pausedUntil - now >= NOTICEABLE) {
      const added = pausedUntil - Math.max(said.pausedUntil, now);
      if (added < NOTICEABLE || (!this.#due(host, "pause", now) && added < LONG_PAUSE)) return;
      said.pausedUntil = pausedUntil;
      this.#reporter.waiting(
        `Waiting ${formatDuration(pausedUntil - now)}, as ${name} asked for a pause (Retry-After)`,
      );
    } else if (hold) {
      if (now - Math.max(hold.since, said.pausedUntil) < NOTICEABLE || !this.#due(host, "refusal", now)) return;
      const [past, next] = [now - hold.since, Math.max(hold.nextProbeAt - now, 0)].map(formatDuration);
      this.#reporter.waiting(`Waiting for ${name}, which has refused requests for ${past}. The next try is in ${next}`);
    } else if (interval > spacing.interval) {
      if (this.#due(host, "rate", now))
        this.#reporter.waiting(`Keeping to about ${rateOf(interval)}, as ${name} refuses more`);
    } else if (spacing.interval >= NOTICEABLE && this.#due(host, "spacing", now)) {
      this.#reporter.waiting(`Keeping to ${rateOf(spacing.interval)} for ${name}, by --rate or its Crawl-delay`);
    }
  }

  /** One request is about to wait, for the reason given. */
  backingOff(host: Host, wait: number, url: string, cause: string): void {
    if (wait >= NOTICEABLE && this.#due(host, "back-off", performance.now()))
      this.#reporter.waiting(`Waiting ${formatDuration(wait)} to ask again for ${url}: ${cause}`);
  }

  #silent({ host, stage, shownUrl }: Exchange, seconds: number): boolean {
    if (!this.#due(host, "silence", performance.now())) return false;
    const secure = shownUrl.startsWith("https:");
    const what = {
      connecting: `a ${secure ? "secure " : ""}connection to ${host.name}`,
      asked: `an answer from ${shownUrl}`,
      receiving: `the rest of ${shownUrl}`,
    }[stage];
    const limit = `nothing for ${formatDuration(seconds * 1000)}, and --timeout is ${formatDuration(this.#timeout)}`;
    const hint =
      secure && stage === "connecting" ? ". If that port speaks plain HTTP, the URL must begin with http://" : "";
    this.#reporter.waiting(`Waiting for ${what}: ${limit}${hint}`);
    return true;
  }

  #saidOf(host: Host): Said {
    const said = this.#said.get(host) ?? { next: {}, pausedUntil: 0 };
    this.#said.set(host, said);
    return said;
  }

  /** Whether a line of this kind may be written now. If so, the next is put off. */
  #due(host: Host, kind: Kind, now: number): boolean {
    const { next } = this.#saidOf(host);
    const { at = now, gap = GAP.first } = next[kind] ?? {};
    if (now < at) return false;
    next[kind] = { at: now + gap, gap: Math.min(2 * gap, GAP.longest) };
    return true;
  }
}
