import { formatCount, plural, shellWord } from "../core/text.js";
import type { SampledPage } from "../inspect/landing-pages.js";

const SHOWN_FILES = 5;

/** What `inspect` prints of its sample of pages. */
export function* sampleLines(pages: readonly SampledPage[], target: string): Generator<string> {
  const linking = pages.filter(({ count }) => count > 0);
  if (pages.length === 0) return;
  yield `Links to files on ${linking.length} of ${plural(pages.length, "sampled page")}`;
  for (const { url, citeAs, count, files, error } of pages) {
    if (count === 0 && !error) continue;
    yield `  ${url}${citeAs ? ` (cite as ${citeAs})` : ""}`;
    for (const file of files.slice(0, SHOWN_FILES))
      yield `    ${file.rel} ${file.url}${file.type ? ` ${file.type}` : ""}`;
    if (count > SHOWN_FILES) yield `    and ${formatCount(count - SHOWN_FILES)} more`;
    if (error) yield `    not read: ${error.message} [${error.code}]`;
  }
  const relations = [...new Set(linking.flatMap(({ files }) => files.map(({ rel }) => rel)))].sort().reverse();
  if (linking.length > 0)
    yield `To mirror them too: rsmirror sync ${shellWord(target)} DIR --follow ${relations.join(",")}`;
}
