import { existsSync } from "node:fs";
import { fileURLToPath } from "node:url";

/** Other people's documents, kept beside the project. Their URLs name real hosts, which are never requested. */
export const CORPUS = fileURLToPath(new URL("../../../shared/corpus/", import.meta.url));
export const hasCorpus = existsSync(CORPUS);
