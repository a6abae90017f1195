// Puts one source's change notifications in order. A set's position says how far it has come, by pulls or by these.
import type { Change } from "../core/vocabulary.js";
import { holesIn } from "../protocols/resourcesync/coverage.js";
import type { Announcement } from "../sync/announced.js";
import type { Notification } from "./notification.js";

/** Beyond these, notifications are dropped for a pull. */
const MAX_WAITING = { notifications: 10_000, changes: 100_000 };
const MAX_DIGESTS = 1000;
const MAX_HOLES = 100;

interface Waiting extends Notification {
  /** Whether a pull has been tried since it came. */
  pulled?: boolean;
}

/** A span of time whose notifications have not come, and that a pull did not cover. */
interface Hole {
  set: string;
  from: number;
  until: number;
}

export class Inbox {
  /** Whether something has come, or become usable, since the last `take`. */
  hasNews = false;
  #waiting: Waiting[] = [];
  #changes = 0;
  readonly #digests = new Set<string>();
  #holes: Hole[] = [];

  add(notification: Notification): "accepted" | "repeated" | "dropped" {
    const { digest, changes } = notification;
    if (this.#digests.has(digest)) return "repeated";
    if (this.#waiting.length >= MAX_WAITING.notifications || this.#changes + changes.length > MAX_WAITING.changes)
      return "dropped";
    if (this.#digests.add(digest).size > MAX_DIGESTS) this.#digests.delete(this.#digests.values().next().value ?? "");
    this.#waiting.push(notification);
    this.#changes += changes.length;
    this.hasNews = true;
    return "accepted";
  }

  get size(): number {
    return this.#waiting.length;
  }

  /** Call it as a pull begins. Whatever gap is left before the notifications that wait now, no pull can close. */
  notePull(): void {
    for (const notification of this.#waiting) notification.pulled = true;
    this.hasNews ||= this.size > 0;
  }

  /** Takes out what can be applied, by set. What lies beyond a gap stays until a pull has been tried. */
  take(positions: ReadonlyMap<string, number | undefined>): Map<string, Announcement> {
    const taken = new Map<string, Announcement>();
    const waiting = this.#waiting.sort((a, b) => a.from - b.from || a.until - b.until);
    this.hasNews = false;
    this.#waiting = waiting.filter((notification) => {
      const { set, from, until, pulled } = notification;
      if (!positions.has(set)) return false;
      const position = taken.get(set)?.until ?? positions.get(set);
      const gap = position === undefined || holesIn([notification], position).length > 0;
      if (gap && !pulled) return true;
      if (gap) this.#holes = [...this.#holes.slice(1 - MAX_HOLES), { set, from: position ?? 0, until: from }];
      const changes = this.#newIn(notification, position ?? from);
      if (changes.length === 0 && until <= (position ?? 0)) return false;
      const announcement = taken.get(set) ?? { changes: [], until, afterGap: false };
      for (const change of changes) announcement.changes.push(change);
      announcement.until = Math.max(until, position ?? until);
      announcement.afterGap ||= gap;
      taken.set(set, announcement);
      return false;
    });
    this.#changes = this.#waiting.reduce((sum, { changes }) => sum + changes.length, 0);
    return taken;
  }

  /** Leaves out what the position covers. The engine checks a late change against the resource itself. */
  #newIn({ set, from, until, changes }: Notification, position: number): Change[] {
    if (from >= position) return changes;
    const missed = this.#holes.some((hole) => hole.set === set && from < hole.until && until > hole.from);
    return missed ? changes : changes.filter(({ latest = until }) => until > position && latest >= position);
  }
}
