/** The top of the package. It is two levels up from this module's source, from its build, and from the command's bundle. */
export const PACKAGE_ROOT = new URL("../../", import.meta.url);
