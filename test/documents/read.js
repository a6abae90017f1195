import { RsmirrorError, readDocument } from "../../dist/index.js";
import { RS } from "../support/xml.js";

export const SITEMAP = "http://www.sitemaps.org/schemas/sitemap/0.9";
export const OPEN = `<urlset xmlns="${SITEMAP}" xmlns:rs="${RS}">`;

import { rounds, SEED } from "../support/soak.js";

/** Options for a seeded property. SOAK multiplies the number of runs. */
export const runs = (count) => ({ seed: 39_098 + SEED, numRuns: rounds(count) });
/** A test's time limit, which grows with the runs. */
export const PATIENCE = { timeout: 60_000 * Math.max(1, Number(process.env.SOAK ?? 1)) };

/** Cuts bytes into chunks of these sizes, over and over. */
export function* chunked(bytes, sizes) {
  for (let offset = 0, n = 0; offset < bytes.length; n++) {
    const end = offset + sizes[n % sizes.length];
    yield bytes.subarray(offset, end);
    offset = end;
  }
}

/** All that `readDocument` gives, with its refusal if there is one. Any other error is thrown. */
export async function read(input, url) {
  const result = { entries: [], problems: [] };
  try {
    for await (const event of readDocument(typeof input === "string" ? Buffer.from(input) : input, { url })) {
      if (event.type === "entry") result.entries.push(event.entry);
      else if (event.type === "problem") result.problems.push(event.problem);
      else result.document = event.document;
    }
  } catch (error) {
    if (!(error instanceof RsmirrorError) || error.code === "internal") throw error;
    result.error = { code: error.code, message: error.message };
  }
  return { ...result, locs: result.entries.map(({ loc }) => loc), codes: result.problems.map(({ code }) => code) };
}
