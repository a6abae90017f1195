// Keeps a damaged state away from LMDB without reading all of it on each run. A writer that shuts down cleanly notes
// the size and time of the data file in `data.mdb.seal`, and the next writer removes that note. If the note is missing
// or does not match, every page in use is checked.
import { mkdirSync, readFileSync, renameSync, rmSync, statSync, writeFileSync } from "node:fs";
import { throwIfAborted } from "../../core/errors.js";
import { trashStamp } from "../tree/trash.js";
import { Damage, LAYOUT_KNOWN, type Page, PageFile } from "./pages.js";

/** The check yields after this many leaves, so that the lock's heartbeat and signal handlers can run. */
const LEAVES_AT_A_TIME = 500;

export const dataFile = (state: string): string => `${state}/data.mdb`;
const cleanShutdownFile = (state: string): string => `${state}/data.mdb.seal`;

function sizeAndTime(state: string): string {
  const { size, mtimeNs } = statSync(dataFile(state), { bigint: true });
  return `${size} ${mtimeNs}\n`;
}

export function markClean(state: string): void {
  writeFileSync(cleanShutdownFile(state), sizeAndTime(state));
}

export function isMarkedClean(state: string): boolean {
  try {
    return readFileSync(cleanShutdownFile(state), "utf8") === sizeAndTime(state);
  } catch {
    return false;
  }
}

export function markUnclean(state: string): void {
  rmSync(cleanShutdownFile(state), { force: true });
}

function checkRecords(leaf: Page, file: PageFile, table: string): void {
  for (let index = 0; index < leaf.count; index++) {
    const text = leaf.value(index, file).toString();
    try {
      JSON.parse(text);
    } catch {
      throw new Damage(`a record in ${table} is damaged`);
    }
    if (index > 0 && leaf.compare(index - 1, leaf.key(index)) >= 0) throw new Damage(`${table} is out of order`);
  }
}

/** What is wrong with a state, if anything. Undefined also if another process wrote it during the check. */
export async function findDamage(state: string, signal?: AbortSignal): Promise<string | undefined> {
  if (!LAYOUT_KNOWN) return undefined;
  const file = new PageFile(dataFile(state));
  try {
    const head = file.head();
    if (!head) return undefined;
    for (const leaf of file.leaves(head.free)) for (let index = 0; index < leaf.count; index++) leaf.value(index, file);
    let leaves = 0;
    for (const [name, root] of file.tables(head)) {
      let entries = 0;
      for (const leaf of file.leaves(root)) {
        checkRecords(leaf, file, name);
        entries += leaf.count;
        if (++leaves % LEAVES_AT_A_TIME === 0) await new Promise(setImmediate);
        throwIfAborted(signal);
      }
      if (entries !== root.entries) throw new Damage(`${name} has ${entries} records in place of ${root.entries}`);
    }
    return undefined;
  } catch (error) {
    if (!(error instanceof Damage)) throw error;
    return file.moved() ? undefined : error.message;
  } finally {
    file.close();
  }
}

/** Returns where the data file has gone. It stays on its own file system, and is the user's to remove. */
export function setAside(state: string): string {
  const directory = `${state}/damaged-${trashStamp(Date.now())}`;
  mkdirSync(directory, { recursive: true });
  renameSync(dataFile(state), dataFile(directory));
  return directory;
}
