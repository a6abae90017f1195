/** The optimal string alignment distance: insertions, deletions, substitutions and swaps of neighbours. */
function distance(a: string, b: string): number {
  const rows = [Array.from({ length: b.length + 1 }, (_, j) => j)];
  const at = (i: number, j: number): number => rows[i]?.[j] ?? Number.POSITIVE_INFINITY;
  for (let i = 1; i <= a.length; i++) {
    const row = [i];
    rows.push(row);
    for (let j = 1; j <= b.length; j++) {
      const swap = a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1] ? at(i - 2, j - 2) + 1 : Number.POSITIVE_INFINITY;
      row.push(Math.min(at(i - 1, j) + 1, at(i, j - 1) + 1, at(i - 1, j - 1) + Number(a[i - 1] !== b[j - 1]), swap));
    }
  }
  return at(a.length, b.length);
}

const folded = (name: string): string => name.slice(0, 100).toLowerCase().replace(/[-_ ]/g, "");

/** The right name that a wrong one was probably meant to be. */
export function nearest(wrong: string, names: Iterable<string>): string | undefined {
  const typed = folded(wrong);
  let best: { name: string; cost: number } | undefined;
  for (const name of names) {
    const right = folded(name);
    const edits = distance(typed, right);
    const contained = Math.min(typed.length, right.length) >= 4 && (right.includes(typed) || typed.includes(right));
    // "delete" is nearer to "no-delete" than to any misspelling of another word.
    const near = contained ? Math.min(edits, 1.5 + edits / 100) : edits;
    // The first letter is the one least often wrong.
    const cost = near + (typed[0] === right[0] ? 0 : 0.1);
    if (near <= Math.max(2, typed.length / 3) && cost < (best?.cost ?? typed.length)) best = { name, cost };
  }
  return best?.name;
}

/** A sentence to add to a message, with a space before it, or nothing. */
export function suggestion(wrong: string, names: Iterable<string>): string {
  const name = nearest(wrong, names);
  return name === undefined ? "" : ` Did you mean ${name}?`;
}
