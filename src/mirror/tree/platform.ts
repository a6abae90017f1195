// What the operating system allows.
import { readFileSync } from "node:fs";
import { RsmirrorError } from "../../core/errors.js";

/** The most bytes in a path: PATH_MAX without its closing NUL. macOS and the BSDs have the lower limit. */
export function maxPathBytes(): number {
  return process.platform === "linux" ? 4095 : 1023;
}

/** How many files this process may have open. Where the system does not say, the usual limit. */
export function maxOpenFiles(): number {
  const usual = 1024;
  try {
    return Number(/^Max open files\s+(\d+)/m.exec(readFileSync("/proc/self/limits", "latin1"))?.[1] ?? usual);
  } catch {
    return usual;
  }
}

/** Windows cannot sync a directory, and forbids many of the names that URLs give. */
export function assertCanWrite(): void {
  if (process.platform !== "win32") return;
  throw new RsmirrorError(
    "unsupported-platform",
    "rsmirror cannot write on Windows itself. Run it in WSL, with the directory on WSL's own disk, or use its container.",
  );
}
