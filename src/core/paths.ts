import { usageError } from "./errors.js";

/** A scheme of one letter would be a drive. With one slash, it is a URL that a path library has tidied. */
const URL_LIKE = /^\s*(?:[a-z][a-z0-9+.-]+:\/|[a-z][a-z0-9+.-]*:\/\/)/i;

/** Refuses a URL in the place of a path, which would otherwise become a local folder with a name such as `s3:`. */
export function checkLocalPaths(what: string, paths: string | readonly string[] | undefined): void {
  const url = [paths].flat().find((path) => typeof path === "string" && URL_LIKE.test(path));
  if (url === undefined) return;
  const shown = url.trim().replace(/(:\/+)[^/]*@/, "$1");
  const advice = /^https?:/i.test(shown)
    ? "Check the order of the arguments."
    : /^file:/i.test(shown)
      ? "Give the path alone."
      : "Give a path on this machine; remote storage must be mounted first.";
  throw usageError(`${what} must be a local path, and "${shown}" is a URL. ${advice}`);
}

/** The paths that most operations share. */
export function checkMirrorPaths(options: { dir?: string; state?: string; report?: string[] }): void {
  checkLocalPaths("The directory", options.dir);
  checkLocalPaths("The state's directory", options.state);
  checkLocalPaths("A report", options.report);
}
