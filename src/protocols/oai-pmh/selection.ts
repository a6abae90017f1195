// Which formats and sets to harvest. A wrong one is answered with the right ones.
import { usageError } from "../../core/errors.js";
import type { Failure } from "../../core/reporter.js";
import { formatCount, printable, quoted } from "../../core/text.js";
import type { WorkingMap } from "../../core/vocabulary.js";
import type { OfferRequest } from "../common/protocol.js";
import { List } from "./list.js";
import { type Scope, setUrl } from "./names.js";
import type { Repository } from "./repository.js";

const DEFAULT_FORMAT = "oai_dc";
const SHOWN = 50;

export const FORMATS = { verb: "ListMetadataFormats", key: "metadataPrefix", label: "metadataNamespace" };
export const SETS = { verb: "ListSets", key: "setSpec", label: "setName" };

/** Calls `each` with the fields of every format or set, until it returns false. Resolves to what went wrong. */
export async function readCatalogue(
  repository: Repository,
  { verb }: typeof SETS,
  seen: WorkingMap<number>,
  each: (fields: Map<string, string>) => boolean,
): Promise<Failure | undefined> {
  const list = new List(repository, verb, {}, seen);
  for await (const page of list.pages()) {
    for await (const entries of page) if (!entries.every(({ fields }) => each(fields))) return undefined;
  }
  return list.failure ?? list.flaw;
}

async function check(repository: Repository, request: OfferRequest, kind: typeof SETS, names: string[]): Promise<void> {
  const unknown = new Set(names);
  if (unknown.size === 0) return;
  const shown: string[] = [];
  let count = 0;
  const failure = await readCatalogue(repository, kind, request.workingMap(), (fields) => {
    const name = fields.get(kind.key) ?? "";
    // A set's parents need not be listed.
    for (const wanted of unknown) if (name === wanted || name.startsWith(`${wanted}:`)) unknown.delete(wanted);
    if (count++ < SHOWN)
      shown.push(`\n  ${printable(`${name}  ${fields.get(kind.label) ?? ""}`.slice(0, 200).trim())}`);
    return unknown.size > 0;
  });
  const [wrong] = unknown;
  if (wrong === undefined) return;
  if (failure) {
    const message = `${failure.url}: ${failure.message}. So ${quoted(wrong)} is used without a check that the repository offers it.`;
    return request.context.warn("selection-unchecked", message);
  }
  const [noun, option] = kind === SETS ? ["set", "--set"] : ["metadata format", "--metadata-prefix"];
  if (count === 0) throw usageError(`${repository.base} has no ${noun}s. Leave out ${option}.`);
  const more = count > SHOWN ? `\n  and ${formatCount(count - SHOWN)} more, which rsmirror inspect --all lists` : "";
  throw usageError(
    `${repository.base} has no ${noun} ${quoted(wrong)}. Give ${option} one of these:${shown.join("")}${more}`,
  );
}

/** The options count, and without them the arguments of the URL that the user typed. */
export function scopesOf(url: string, sets: readonly string[] = [], formats: readonly string[] = []): Scope[] {
  const typed = new URL(url).searchParams;
  const chosen = (given: readonly string[], name: string): string[] => [
    ...new Set(given.length > 0 ? given : typed.getAll(name).filter(Boolean)),
  ];
  const [prefixes, specs] = [chosen(formats, "metadataPrefix"), chosen(sets, "set")];
  return (prefixes.length > 0 ? prefixes : [DEFAULT_FORMAT]).flatMap((metadataPrefix) =>
    specs.length > 0 ? specs.map((set) => ({ metadataPrefix, set })) : [{ metadataPrefix }],
  );
}

/** Those that the mirror has already are not checked again. */
export async function checkScopes(repository: Repository, request: OfferRequest, scopes: Scope[]): Promise<void> {
  const added = scopes.filter((scope) => !request.knownSets.includes(setUrl(repository.base, scope)));
  const [prefixes, sets] = [added.map((scope) => scope.metadataPrefix), added.flatMap(({ set }) => set ?? [])];
  await check(repository, request, FORMATS, prefixes);
  await check(repository, request, SETS, sets);
}
