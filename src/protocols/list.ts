import { atom } from "./atom/protocol.js";
import type { Protocol } from "./common/protocol.js";
import { oaiPmh } from "./oai-pmh/protocol.js";
import { resourceSync } from "./resourcesync/protocol.js";

/** Every protocol, in the order in which they search. */
export const PROTOCOLS: readonly Protocol[] = [resourceSync, oaiPmh, atom];

/** What reads the links of landing pages, for a source of any protocol. */
export { signposting as linkReader } from "./signposting/reader.js";
