// What may be told of a visitor's address: a salted hash, and the subnet.
import { createHash, randomBytes } from "node:crypto";
import { existsSync, linkSync, mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { isIPv4, isIPv6 } from "node:net";
import { homedir } from "node:os";
import { dirname, join } from "node:path";
import { errorCode, errorMessage, RsmirrorError } from "../core/errors.js";
import { ipv6Groups } from "../http/listen.js";
import { syncDirectory } from "../mirror/tree/durability.js";

const MIN_SALT = 12;

export function defaultSaltFile(): string {
  return join(process.env.XDG_STATE_HOME || join(homedir(), ".local", "state"), "rsmirror", "usage-salt");
}

/** The file appears whole, and of two that start together both get the same. */
function createSalt(path: string): void {
  const temporary = `${path}.${randomBytes(6).toString("hex")}`;
  mkdirSync(dirname(path), { recursive: true });
  try {
    writeFileSync(temporary, `${randomBytes(32).toString("hex")}\n`, { mode: 0o600, flush: true });
    linkSync(temporary, path);
    syncDirectory(dirname(path));
  } catch (error) {
    if (errorCode(error) !== "EEXIST") throw error;
  } finally {
    rmSync(temporary, { force: true });
  }
}

export function loadSalt(path: string, onCreated: () => void): string {
  try {
    if (!existsSync(path)) {
      createSalt(path);
      onCreated();
    }
    const salt = readFileSync(path, "utf8").trim();
    if (salt.length < MIN_SALT) throw new Error(`it has fewer than ${MIN_SALT} characters`);
    return salt;
  } catch (error) {
    const advice =
      "Give --salt-file a writable path that is kept after a restart. If no file is there, a new salt is made.";
    throw new RsmirrorError("salt-unusable", `Cannot use the salt in ${path}: ${errorMessage(error)}. ${advice}`);
  }
}

/** The subnet is the /24, or for IPv6 the /48. A host name has none. */
export function disguise(logged: string, salt: string): { user: string; subnet?: string } {
  const address = logged.toLowerCase().replace(/^::ffff:(?=\d+\.)|%.*/g, "");
  const user = createHash("md5").update(salt).update(address).digest("hex");
  if (isIPv4(address)) return { user, subnet: address.replace(/\d+$/, "0") };
  if (!isIPv6(address)) return { user };
  return { user, subnet: `${ipv6Groups(address).slice(0, 3).join(":")}::` };
}
