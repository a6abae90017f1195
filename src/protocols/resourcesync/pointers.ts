// Opening what an entry points at, where that may be a document or a package.
import { RsmirrorError } from "../../core/errors.js";
import { labelledFormat, startsPackage } from "../../formats/packages/formats.js";
import type { Entry } from "./document.js";
import { type Documents, MAX_INDEX_DEPTH, type SourceDocument } from "./documents.js";

export function pointerTo(loc: string): Entry {
  return { loc, hashes: {}, line: 0 };
}

export function checkDepth(depth: number): void {
  if (depth >= MAX_INDEX_DEPTH)
    throw new RsmirrorError("limit-exceeded", `indexes are nested more than ${MAX_INDEX_DEPTH} deep`);
}

export function circularIndex(): RsmirrorError {
  return new RsmirrorError("malformed", "it is an index that leads only to itself");
}

/** A gzipped document is labelled as gzip too, so that alone makes no package. */
export function isLabelledPackage({ loc, type }: Entry): boolean {
  const format = labelledFormat(loc, type);
  return format !== undefined && (format !== "gzip" || /\.(tar\.gz|tgz)$/i.test(loc));
}

/** Opens a dump's document. Some Sources point straight at a package instead, of which only the first bytes are read. */
export async function openDump(documents: Documents, entry: Entry): Promise<SourceDocument | "package"> {
  if (isLabelledPackage(entry)) return "package";
  let isPackage = false;
  const worthReading = (start: Buffer): boolean => {
    isPackage = startsPackage(start);
    return !isPackage;
  };
  try {
    const document = await documents.open(entry.loc, { worthReading });
    if (!isPackage) return document;
    // A tar that begins with its manifest reads like a document with something in front.
    document.close();
    return "package";
  } catch (error) {
    if (isPackage && error instanceof RsmirrorError) return "package";
    throw error;
  }
}
