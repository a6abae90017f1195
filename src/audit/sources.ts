// Which sources an audit covers.
import { usageError } from "../core/errors.js";
import type { SourceRecord } from "../mirror/state/records.js";
import { type Candidate, hasLeft, leftMessage } from "../sync/configuration.js";
import type { SessionOptions } from "../sync/options.js";
import { Targets } from "../sync/targets.js";
import { type Audit, fail } from "./context.js";
import { emptySourceResult } from "./result.js";

/** A source to compare the mirror with. */
export interface Compared {
  source: SourceRecord;
  options: SessionOptions;
}

function onlyOne(targets: Targets, url: string): Candidate {
  const candidate = targets.at(url);
  if (candidate.stored || candidate.listed) return candidate;
  const known = targets.candidates.map((other) => `\n  ${other.url}`).join("");
  throw usageError(`The mirror does not follow ${candidate.url}. Its sources:${known || " none"}`);
}

/** Gives each source its entry in the result, and returns those that can be compared. */
export function enterSources(audit: Audit): Compared[] {
  const { mirror, options, reporter, result, parts } = audit;
  const { url, offline } = options;
  const targets = new Targets(mirror.state, options);
  const chosen = url === undefined ? targets.candidates : [onlyOne(targets, url)];
  if (url !== undefined) result.scope.source = chosen[0]?.url;
  const doubt = offline || url !== undefined ? undefined : targets.doubt();
  if (doubt) reporter.warn("credentials-withheld", doubt);
  const left = url === undefined ? chosen.filter((one) => hasLeft(one, options)) : [];
  if (left.length > 0) reporter.warn("source-left", leftMessage(mirror.root, left, options));
  return chosen.flatMap((candidate) => {
    const { stored, listed } = candidate;
    const part = emptySourceResult({ url: candidate.url, name: (listed ?? stored)?.name });
    result.sources.push(part);
    if (!stored) {
      part.error = {
        code: "not-synced",
        message: "the mirror has nothing of this source yet. Run rsmirror sync first",
      };
      fail({ ...audit, part }, { url: candidate.url, ...part.error });
      return [];
    }
    for (const { id } of [stored, ...mirror.state.setsOf(stored.id)]) parts.set(id, part);
    if (left.includes(candidate) || offline) return [];
    return { source: stored, options: { ...targets.target(candidate, url).options, inFile: undefined } };
  });
}
