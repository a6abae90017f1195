import { readFileSync } from "node:fs";
import { errorCode, RsmirrorError } from "../../core/errors.js";
import { FORMAT, type SourceRecord } from "../state/records.js";
import type { Retention } from "../state/versions.js";
import { writeFileDurably } from "../tree/durability.js";

/** `mirror.json`: what must be known before the state is opened, and what is needed to rebuild a lost one. */
export interface Marker {
  format: number;
  /** Ties the state to this directory. */
  id: string;
  /** Where the state is, if not here. */
  state?: string;
  /** The last journal number, so that a rebuilt journal carries on after it. */
  journal: number;
  keepVersions?: Retention;
  sources: SourceRecord[];
}

export function checkFormat(format: unknown, where: string): void {
  if (typeof format !== "number" || format <= FORMAT) return;
  throw new RsmirrorError(
    "state-too-new",
    `${where} has format ${format}, and this rsmirror reads up to ${FORMAT}. Nothing was changed; upgrade rsmirror.`,
  );
}

function isSource(record: Partial<SourceRecord> | null): boolean {
  const { id, url = "", selection, map, allowHosts } = record ?? {};
  const lists = [selection?.sets, selection?.include, selection?.exclude, allowHosts];
  return typeof id === "number" && URL.canParse(url) && map instanceof Object && lists.every(Array.isArray);
}

/** Undefined if it is missing or damaged: the state holds the same. */
export function readMarker(control: string): Marker | undefined {
  const path = `${control}/mirror.json`;
  try {
    const marker: Partial<Marker> | null = JSON.parse(readFileSync(path, "utf8"));
    checkFormat(marker?.format, path);
    const whole = typeof marker?.id === "string" && Array.isArray(marker.sources) && marker.sources.every(isSource);
    return whole ? (marker as Marker) : undefined;
  } catch (error) {
    if (error instanceof SyntaxError || /^(ENOENT|ENOTDIR)$/.test(errorCode(error) ?? "")) return undefined;
    throw error;
  }
}

export function writeMarker(control: string, marker: Marker): void {
  const text = `${JSON.stringify(marker, undefined, 2)}\n`;
  if (text === `${JSON.stringify(readMarker(control), undefined, 2)}\n`) return;
  writeFileDurably(`${control}/mirror.json`, text);
}
