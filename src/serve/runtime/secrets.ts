// A server reads each secret anew for each job, so that it can be rotated.
import { errorMessage } from "../../core/errors.js";
import type { Resolved } from "../../sync/configuration.js";

type ReadSecret = Resolved["readSecret"];

/** While a file is being replaced it may be empty or gone, and the secret that it last held is the best there is. */
function keepingLast(read: ReadSecret, warn: (message: string) => void): ReadSecret {
  if (!read) return undefined;
  let last = read();
  let failing = false;
  return () => {
    try {
      last = read();
      failing = false;
    } catch (error) {
      if (!failing)
        warn(`[secret-unreadable] ${errorMessage(error)} Until then, the last secret that was read is used.`);
      failing = true;
    }
    return last;
  };
}

/** Throws if a secret cannot be read now, at the start. */
export function rotating({ readSecret, configuration }: Resolved, warn: (message: string) => void): Resolved {
  const sources = configuration?.sources.map((source) => ({
    ...source,
    readSecret: keepingLast(source.readSecret, warn),
  }));
  return {
    readSecret: keepingLast(readSecret, warn),
    configuration: configuration && sources && { ...configuration, sources },
  };
}
