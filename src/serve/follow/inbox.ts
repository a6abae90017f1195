// Puts one source's change notifications in order. A set's position says how far it has come, by pulls or by these.
import type { Change } from "../../core/vocabulary.js";
import { holesIn } from "../../protocols/resourcesync/coverage.js";
import type { Announcement } from "../../sync/announced.js";
import type { Notification } from "./notification.js";

/** Beyond these limits a notification is dropped, and a pull finds its changes instead. */
const MAX_WAITING = { notifications: 10_000, changes: 100_000 };
const MAX_DIGESTS = 1000;
const MAX_GAPS = 100;

interface Waiting extends Notification {
  /** Whether a pull has been tried since it came. */
  pulled?: boolean;
}

/** A span of time whose notifications have not come, and that a pull did not cover. */
interface Gap {
  set: string;
  from: number;
  until: number;
}

export class Inbox {
  /** Whether something has come, or become usable, since the last `take`. */
  hasWork = false;
  #waiting: Waiting[] = [];
  #changes = 0;
  readonly #digests = new Set<string>();
  #gaps: Gap[] = [];

  add(notification: Notification): "accepted" | "repeated" | "dropped" {
    const { digest, changes } = notification;
    if (this.#digests.has(digest)) return "repeated";
    if (this.#waiting.length >= MAX_WAITING.notifications || this.#changes + changes.length > MAX_WAITING.changes)
      return "dropped";
    if (this.#digests.add(digest).size > MAX_DIGESTS) this.#digests.delete(this.#digests.values().next().value ?? "");
    this.#waiting.push(notification);
    this.#changes += changes.length;
    this.hasWork = true;
    return "accepted";
  }

  get size(): number {
    return this.#waiting.length;
  }

  /** Call it as a pull begins. If a gap remains after it, the notifications that wait now are applied all the same. */
  notePull(): void {
    for (const notification of this.#waiting) notification.pulled = true;
    this.hasWork ||= this.size > 0;
  }

  /** Takes out what can be applied, by set. What lies beyond a gap stays until a pull has been tried. */
  take(positions: ReadonlyMap<string, number | undefined>): Map<string, Announcement> {
    const taken = new Map<string, Announcement>();
    const waiting = this.#waiting.sort((a, b) => a.from - b.from || a.until - b.until);
    this.hasWork = false;
    this.#waiting = waiting.filter((notification) => {
      const { set, from, until, pulled } = notification;
      if (!positions.has(set)) return false;
      const position = taken.get(set)?.until ?? positions.get(set);
      const gap = position === undefined || holesIn([notification], position).length > 0;
      if (gap && !pulled) return true;
      if (gap) this.#gaps = [...this.#gaps.slice(1 - MAX_GAPS), { set, from: position ?? 0, until: from }];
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
    const missed = this.#gaps.some((gap) => gap.set === set && from < gap.until && until > gap.from);
    return missed ? changes : changes.filter(({ latest = until }) => until > position && latest >= position);
  }
}
