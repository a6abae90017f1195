// Which packages are a cheaper way to a plan's bytes than fetching one by one.
import { survivable } from "../../core/errors.js";
import { formatBytes, plural } from "../../core/text.js";
import type { Package } from "../../core/vocabulary.js";
import { type Amount, lengthOf, needsBytes, type Plan, type Task } from "../plan/plan.js";
import { mayFit } from "./unpack.js";

/** So few resources are always fetched one by one, unless the mirror is new. */
export const FEW = 3;
/** From this many requests on, each counts as this many bytes: about what a round trip takes. */
const REQUESTS = { many: 100, bytes: 50_000 };

/** What a set has to fetch for some of a plan's tasks. */
export function needAmong(tasks: Iterable<Task>, set: number, counts: (task: Task) => boolean = () => true): Amount {
  const need = { count: 0, bytes: 0 };
  for (const task of tasks) {
    if (!task.claims.some((claim) => claim.set === set && needsBytes(claim)) || !counts(task)) continue;
    need.count++;
    need.bytes += lengthOf(task);
  }
  return need;
}

/** Whether to download `length` bytes that hold `members` resources, of which `need` is needed. */
export function paysOff(need: Amount, members: number | undefined, length: number | undefined): boolean {
  if (need.count <= FEW) return false;
  if (length !== undefined && length <= need.bytes + (need.count >= REQUESTS.many ? need.count * REQUESTS.bytes : 0))
    return true;
  // Half of the resources can still be a small part of the bytes.
  const mostlyWaste = length !== undefined && need.bytes > 0 && length > 2 * need.bytes + need.count * REQUESTS.bytes;
  return !mostlyWaste && need.count * 2 >= (members ?? 0);
}

export function lengthOfAll(packages: readonly Package[]): number | undefined {
  const sum = packages.reduce((total, { version }) => total + (version.length ?? Number.NaN), 0);
  return Number.isNaN(sum) ? undefined : sum;
}

/** What the plan needs of a package, by the copy of its manifest. Undefined if there is none to be had. */
export async function needByContents(
  plan: Plan,
  item: Package,
  only?: (url: string) => boolean,
): Promise<{ need: Amount; members: number } | undefined> {
  if (!item.contents) return undefined;
  const need = { count: 0, bytes: 0 };
  let members = 0;
  try {
    for await (const batch of item.contents()) {
      members += batch.length;
      for (const member of batch) {
        const task = only?.(member.url) === false ? undefined : plan.task(member.url);
        if (!task || !mayFit(member, task, true)) continue;
        need.count++;
        need.bytes += member.version.length ?? lengthOf(task);
      }
    }
    return { need, members };
  } catch (error) {
    plan.context.reporter.warn(
      "contents-unreadable",
      `The copy of the manifest of ${item.url} cannot be read: ${survivable(error).message}.`,
    );
    return undefined;
  }
}

export function describeChoice(chosen: readonly Package[], offered: readonly Package[], need: Amount): string {
  const cost = (packages: readonly Package[]): string => {
    const length = lengthOfAll(packages);
    return `${plural(packages.length, "package")}, ${length === undefined ? "size not listed" : formatBytes(length)}`;
  };
  const single = `${plural(need.count, "request")}${need.bytes > 0 ? `, ${formatBytes(need.bytes)}` : ""}`;
  if (chosen.length === 0) return `fetching one by one (${single}), and not the dump (${cost(offered)})`;
  return `taking the dump (${cost(chosen)}), and not fetching one by one (${single})`;
}
