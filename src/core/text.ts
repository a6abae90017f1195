const UNPRINTABLE = /[\p{Cc}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu;

/** Text from a Source stays text: control characters become visible escapes, which are also valid in JSON strings. */
export function printable(text: string): string {
  return text.replace(UNPRINTABLE, (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`);
}

/** Quotes a value for a message, cut to a readable length. */
export function quoted(text: string): string {
  return `"${printable(text.length > 120 ? `${text.slice(0, 120)}…` : text)}"`;
}

/** A whole number as XML Schema spells it. Undefined for other text, and past 15 digits, where a number may be inexact. */
export function parseCount(text: string): number | undefined {
  return /^\s*\+?0*\d{1,15}\s*$/.test(text) ? Number(text) : undefined;
}

/** Why `parseCount` does not take `text`, as the end of a sentence about it. */
export function countFault(text: string): string {
  return /^\s*\+?\d+\s*$/.test(text) ? "has more than 15 digits" : "is not a whole number";
}

export function formatCount(count: number): string {
  return String(count).replace(/\B(?=(\d{3})+$)/g, ",");
}

export function plural(count: number, noun: string, nouns = `${noun}s`): string {
  return `${formatCount(count)} ${count === 1 ? noun : nouns}`;
}

export function formatBytes(bytes: number): string {
  const units = ["B", "kB", "MB", "GB", "TB", "PB"];
  // What would round to 1000.0 belongs to the next unit.
  const power = Math.min(Math.floor(Math.log10(Math.max(bytes, 1) / 0.99995) / 3), units.length - 1);
  return `${(bytes / 1000 ** power).toFixed(power === 0 ? 0 : 1)} ${units[power]}`;
}

export function formatDuration(milliseconds: number): string {
  const seconds = Math.round(milliseconds / 1000);
  if (seconds < 10) return `${(milliseconds / 1000).toFixed(1)} s`;
  if (seconds < 60) return `${seconds} s`;
  if (seconds < 3600) return `${Math.floor(seconds / 60)} min ${seconds % 60} s`;
  if (seconds >= 172_800) return `${Math.round(seconds / 86_400)} days`;
  return `${Math.floor(seconds / 3600)} h ${Math.floor(seconds / 60) % 60} min`;
}

/** An argument for a command that we suggest, as a shell needs it. */
export function shellWord(text: string): string {
  return /^[\w@%+=:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
}

/** A spreadsheet runs a cell that begins like a formula, quoted or not. */
export function inertCell(text: string): string {
  return printable(text).replace(/^\s*[=+\-@＝＋－＠]/, "'$&");
}
