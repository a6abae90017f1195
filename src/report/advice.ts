// The command that clears what a run has left, if one does.
import { shellWord } from "../core/text.js";
import type { Command, Part, Report } from "./model.js";

function remedy(command: Command, { dir, ok, counts, repair, flags = [], holdings }: Part): string | undefined {
  const { remaining = 0, unrepairable = 0, withheld = 0, failed = 0 } = counts;
  if (ok || !holdings?.sources.length) return undefined;
  const rest = [dir, ...flags, ...(withheld > 0 ? ["--max-delete", `${withheld}`] : [])].map(shellWord).join(" ");
  // What the night's sync has just been refused, a repair would be refused too.
  const refused = command === "nightly" && holdings.damaged === 0 ? failed : 0;
  const repairable = remaining > unrepairable + refused;
  if (command === "sync" || (command === "nightly" && withheld > 0)) return `rsmirror sync ${rest}`;
  // A repair that has just failed would fail again.
  return repairable && (!repair || withheld > 0) ? `rsmirror audit --repair ${rest}` : undefined;
}

export function adviceOn({
  command,
  mirrors,
  withheld,
  recorded,
}: Report): { lead: string; commands: string[] } | undefined {
  if (recorded === false) return undefined;
  const commands = mirrors.flatMap((part) => remedy(command, part) ?? []);
  const lead = withheld ? "If the Source has really removed them" : command === "sync" ? "To try again" : "To repair";
  return commands.length > 0 ? { lead, commands } : undefined;
}
