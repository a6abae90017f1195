// A thread that waits for a cold disk or for NFS leaves both the processor and the device idle. More threads keep more
// reads in flight, but each costs memory, so they are added only while the waiting can be seen.
import { availableParallelism } from "node:os";

const INTERVAL = 250;
/** The share of the cores below which they count as idle. */
const IDLE_BELOW = 0.6;

/** Calls `onWaiting` whenever the process has spent an interval mostly blocked. Returns the function that stops that. */
export function watchForWaiting(threads: () => number, onWaiting: () => void): () => void {
  let [since, before] = [performance.now(), process.resourceUsage()];
  let loop = performance.eventLoopUtilization();
  const timer = setInterval(() => {
    const [now, usage] = [performance.now(), process.resourceUsage()];
    const grown = (name: keyof typeof usage): number => usage[name] - before[name];
    const cores = (grown("userCPUTime") + grown("systemCPUTime")) / 1000 / (now - since);
    // A process that is only kept from the processor, by others or by a quota, is switched out against its will.
    const blocked = grown("voluntaryContextSwitches") > 2 * grown("involuntaryContextSwitches");
    // Threads also wait when this one cannot keep them supplied.
    const spare = performance.eventLoopUtilization(loop).utilization < IDLE_BELOW;
    [since, before, loop] = [now, usage, performance.eventLoopUtilization()];
    if (blocked && spare && cores < IDLE_BELOW * Math.min(threads(), availableParallelism())) onWaiting();
  }, INTERVAL);
  return () => clearInterval(timer);
}
