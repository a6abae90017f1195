// Brings a state that an earlier release wrote up to FORMAT. Only writers migrate: readers and dry runs take a state
// as they find it, so the code that reads records must understand every earlier format.
import { FORMAT } from "./records.js";
import type { State } from "./state.js";

/**
 * `STEPS[n]` turns format n into n + 1. A step runs inside a transaction, and before a commit that was cut short is
 * finished: one that changes a record must also change the copies of it in the `intent` of `meta`.
 */
const STEPS: Record<number, (state: State) => void> = {
  // Formats 2 and 3 only add to the one before. Each has its own number as earlier releases would misread the additions.
  1: () => {},
  2: () => {},
};

/** Each step is committed together with its new number, so a crash leaves the state whole, in one format or the next. */
export function migrate(state: State): void {
  for (let format = state.meta.get("format") as number; format < FORMAT; format++) {
    state.transaction(() => {
      STEPS[format]?.(state);
      state.meta.put("format", format + 1);
    });
  }
}
