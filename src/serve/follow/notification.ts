// What a hub delivers: its signature, and what it says.
import { createHmac, timingSafeEqual } from "node:crypto";
import { digestOf } from "../../core/hashes.js";
import { DAY } from "../../core/time.js";
import type { Change } from "../../core/vocabulary.js";
import { ChangeMaker } from "../../protocols/resourcesync/changes.js";
import { type Entry, kindOf } from "../../protocols/resourcesync/document.js";
import { DocumentReader } from "../../protocols/resourcesync/reader.js";

export const MAX_PAYLOAD = 10_000_000;

/** A change notification that says which span of time it covers. */
export interface Notification {
  set: string;
  from: number;
  until: number;
  changes: Change[];
  /** Identifies the content, so that a second delivery is recognised. */
  digest: string;
}

export function isSigned(body: Buffer, header: unknown, secret: string): boolean {
  const [, method, hex] = /^(sha(?:1|256|384|512))=([0-9a-f]+)$/.exec(String(header).trim().toLowerCase()) ?? [];
  if (!method || !hex) return false;
  const expected = createHmac(method, secret).update(body).digest();
  return hex.length === expected.length * 2 && timingSafeEqual(Buffer.from(hex, "hex"), expected);
}

/** Undefined if it cannot be placed among the others, so that only a pull can say what it means. Throws if it is malformed. */
export async function readNotification(body: Buffer, set: string, topic: string): Promise<Notification | undefined> {
  const reader = new DocumentReader([body], { url: topic, maxBytes: MAX_PAYLOAD });
  const entries: Entry[] = [];
  for await (const batch of reader.batches()) for (const entry of batch) entries.push(entry);
  const { head } = reader;
  if (head.root !== "urlset" || !["change-notification", "changelist"].includes(kindOf(head))) return undefined;
  if (entries.some(({ change }) => change === undefined)) return undefined;
  const maker = new ChangeMaker(head, head, head.from);
  const changes = entries.map((entry) => maker.make(entry));
  const { from, until = maker.reached } = head;
  // A position far in the future would make every later change look old.
  if (from === undefined || until === undefined || until < from || until > Date.now() + DAY) return undefined;
  const digest = digestOf([set, from, until, ...changes.map(({ identity }) => identity)].join(" "));
  return { set, from, until, changes, digest };
}
