// Tells the user when a run replaces what a mirror remembers of a source.
import { shellWord } from "../core/text.js";
import type { SourceRecord } from "../mirror/state/records.js";
import type { Run } from "./session.js";

/** The remembered options that can change, each as it would be typed. Empty for one that is not set. */
function typedForms({ selection, allowHosts, keepMismatched }: SourceRecord): string[] {
  const { sets, metadataPrefixes, follow, include, exclude } = selection;
  const lists = { set: sets, "metadata-prefix": metadataPrefixes, follow, include, exclude, "allow-host": allowHosts };
  return [
    ...Object.entries(lists).map(([name, values = []]) =>
      values.map((value) => `--${name} ${shellWord(value)}`).join(" "),
    ),
    keepMismatched ? "--keep-mismatched" : "",
  ];
}

/** Before `source` takes the place of the stored one. */
export function warnOfChanges({ mirror, options, reporter }: Run, source: SourceRecord): void {
  const stored = mirror.state.sources.get(source.id);
  if (!stored) return;
  const before = typedForms(stored);
  const [has, lost] = options.dryRun ? ["would have", "would lose"] : ["now has", "no longer has"];
  const changes = typedForms(source).flatMap((now, index) => {
    const old = before[index];
    if (now === old) return [];
    return now === "" ? `${lost} ${old}` : `${has} ${now}, ${old ? `in place of ${old}` : "and had none before"}`;
  });
  if (changes.length > 0) reporter.warn("settings-changed", `${source.url} ${changes.join("; it ")}.`);
}
