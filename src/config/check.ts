import { checkAuditOptions } from "../audit/options.js";
import { usageError } from "../core/errors.js";
import { checkLocalPaths } from "../core/paths.js";
import { parseListenAddress } from "../http/listen.js";
import { checkedMap } from "../mirror/tree/layout.js";
import { checkMessageValues, type MessageOptions } from "../nightly/options.js";
import { parseSmtp } from "../nightly/smtp-url.js";
import { checkServeOptions, publicBase, type ServeOptions } from "../serve/runtime/options.js";
import type { SyncOptions } from "../sync/options.js";

/** Holds one option to the rules of the operations that take it, so that a fault can be given its line. */
export async function checkOption(property: string, value: unknown, dir: string): Promise<void> {
  const options: ServeOptions & SyncOptions & MessageOptions = { dir, auditEvery: 1, [property]: value };
  checkServeOptions(options);
  await checkAuditOptions(options);
  checkLocalPaths("The state's directory", options.state);
  checkMessageValues(options);
  if (options.smtp && parseSmtp(options.smtp).password)
    throw usageError("Leave the password out, and name its place with smtp-password-file or smtp-password-env.");
  if (options.map) checkedMap(options.map);
  if (options.listen !== undefined) parseListenAddress(options.listen);
  if (options.publicUrl !== undefined) publicBase(options.publicUrl);
}
