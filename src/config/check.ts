import { checkAuditOptions } from "../audit/options.js";
import { checkLocalPaths } from "../core/paths.js";
import { parseListenAddress } from "../http/listen.js";
import { checkedMap } from "../mirror/tree/layout.js";
import { checkServeOptions, publicBase, type ServeOptions } from "../serve/runtime/options.js";
import type { SyncOptions } from "../sync/options.js";

/** Holds one option to the rules of the operations that take it, so that a fault can be given its line. */
export async function checkOption(property: string, value: unknown, dir: string): Promise<void> {
  const options: ServeOptions & SyncOptions = { dir, auditEvery: 1, [property]: value };
  checkServeOptions(options);
  await checkAuditOptions(options);
  checkLocalPaths("The state's directory", options.state);
  if (options.map) checkedMap(options.map);
  if (options.listen !== undefined) parseListenAddress(options.listen);
  if (options.publicUrl !== undefined) publicBase(options.publicUrl);
}
