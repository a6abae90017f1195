import type { MirrorServer, ServeOptions } from "./runtime/options.js";

export type { MirrorServer, ServeOptions };

/**
 * Keeps a mirror current and republishes it, until `signal` is aborted or `close` is called. Resolves once it listens.
 * What fails after that is tried again, and told to `onProgress`.
 */
export async function serve(options: ServeOptions): Promise<MirrorServer> {
  return (await import("./serve.js")).serve(options);
}
