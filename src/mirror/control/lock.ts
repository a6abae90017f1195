// One writer at a time, and a writer that died blocks nobody. Each contender creates a lock file of its own and then
// reads the others', so no two can miss each other. A process id proves nothing between containers, so the owner of a
// lock file is alive if its Unix socket answers. Where the socket cannot be reached, as from another machine, the owner
// is alive if it keeps touching the file.
import { randomBytes } from "node:crypto";
import {
  closeSync,
  existsSync,
  fstatSync,
  mkdirSync,
  openSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  utimesSync,
  writeFileSync,
} from "node:fs";
import { connect, createServer, type Server } from "node:net";
import { hostname } from "node:os";
import { errorCode, RsmirrorError } from "../../core/errors.js";
import { formatDuration, printable } from "../../core/text.js";
import { formatDatetime, sleep } from "../../core/time.js";

const HEARTBEAT = 2000;
const STALE_AFTER = 30_000;
const ANNOUNCE_AFTER = 3000;
/** A lock file that is seen this often belongs to the holder. A mere contender retries under a new name each time. */
const SIGHTINGS = 4;
const MAX_RESTARTS = 8;
/** `sun_path` holds 104 bytes on macOS and 108 on Linux. */
const MAX_SOCKET_PATH = 100;

interface Owner {
  pid: number;
  host: string;
  started: string;
  /** Names the running kernel, if the owner listens on a socket there. */
  kernel?: string;
}

type NamedOwner = Owner & { name: string };

function kernelId(): string {
  const path = "/proc/sys/kernel/random/boot_id";
  return existsSync(path) ? readFileSync(path, "utf8").trim() : hostname();
}

/** Opens the file, as NFS may answer a bare stat from its cache. */
function touchedAt(path: string): number | undefined {
  try {
    const descriptor = openSync(path, "r");
    const { mtimeMs } = fstatSync(descriptor);
    closeSync(descriptor);
    return mtimeMs;
  } catch {
    return undefined;
  }
}

type OnWait = (message: string) => void;

export class Lock {
  readonly #directory;
  readonly #descriptor;
  readonly #name = randomBytes(8).toString("hex");
  #server: Server | undefined;
  #heartbeat: NodeJS.Timeout | undefined;

  private constructor(directory: string) {
    mkdirSync(directory, { recursive: true });
    this.#directory = directory;
    this.#descriptor = openSync(directory, "r");
  }

  /** `subject` names what is locked, for the error that says who holds it. */
  static async acquire(directory: string, subject: string, signal?: AbortSignal, onWait?: OnWait): Promise<Lock> {
    const sightings: string[] = [];
    for (let attempt = 1, restarts = 0; ; attempt++) {
      const lock = new Lock(directory);
      let other: NamedOwner | undefined;
      try {
        await lock.#createLockFile();
        other = await lock.#otherLivingOwner(signal, onWait);
        if (!other && lock.#filesExist()) {
          lock.#removeOrphans();
          return lock;
        }
      } catch (error) {
        // The holder may have cleaned up our files before the lock file was in place.
        if (errorCode(error) !== "ENOENT" || ++restarts > MAX_RESTARTS) {
          lock.release();
          throw error;
        }
      }
      lock.release();
      if (other) sightings.push(other.name);
      if (other && sightings.filter((name) => name === other.name).length >= SIGHTINGS) {
        const holder = printable(`process ${other.pid} on ${other.host}, since ${other.started}`);
        throw new RsmirrorError(
          "locked",
          `Another rsmirror is writing ${subject} (${holder}). Run again when it has ended.`,
        );
      }
      // Two that start together both back off, and a random wait lets one in first.
      await sleep(Math.random() * 60 * Math.min(attempt, 10), signal);
    }
  }

  /** Throws if this process stood still for so long that another took it for dead. */
  assertHeld(): void {
    if (existsSync(this.#lockFile(this.#name))) return;
    throw new RsmirrorError(
      "lock-lost",
      `The lock in ${this.#directory} was taken away, so this run stopped. Run again.`,
    );
  }

  release(): void {
    clearInterval(this.#heartbeat);
    this.#remove(this.#name);
    this.#server?.close();
    closeSync(this.#descriptor);
  }

  async #createLockFile(): Promise<void> {
    const address = this.#socketPath(this.#name);
    const server = createServer((socket) => socket.destroy()).unref();
    const listening = await new Promise<boolean>((resolve) => {
      if (address === undefined) return resolve(false);
      server.on("error", () => resolve(false));
      server.listen({ path: address, writableAll: true, exclusive: true }, () => resolve(true));
    });
    if (listening) this.#server = server;
    const started = formatDatetime(Date.now());
    const owner: Owner = { pid: process.pid, host: hostname(), started, kernel: listening ? kernelId() : undefined };
    const path = this.#lockFile(this.#name);
    writeFileSync(`${this.#directory}/${this.#name}.new`, JSON.stringify(owner));
    renameSync(`${this.#directory}/${this.#name}.new`, path);
    this.#heartbeat = setInterval(() => {
      try {
        utimesSync(path, new Date(), new Date());
      } catch {
        // assertHeld finds out before the next write.
      }
    }, HEARTBEAT).unref();
  }

  async #otherLivingOwner(signal?: AbortSignal, onWait?: OnWait): Promise<NamedOwner | undefined> {
    for (const file of readdirSync(this.#directory)) {
      const [name = "", extension] = file.split(".");
      if (name === this.#name || extension !== "json") continue;
      const owner = this.#readOwner(name);
      if (owner && (await this.#isAlive(name, owner, signal, onWait))) return { ...owner, name };
      this.#remove(name);
    }
    return undefined;
  }

  /** Removes sockets and temporary files that have no lock file. If their owner is alive, it notices and starts again. */
  #removeOrphans(): void {
    for (const file of readdirSync(this.#directory)) {
      const [name = "", extension] = file.split(".");
      if (extension !== "json" && !existsSync(this.#lockFile(name))) this.#remove(name);
    }
  }

  #filesExist(): boolean {
    const parts = this.#server ? ["json", "sock"] : ["json"];
    return parts.every((extension) => existsSync(`${this.#directory}/${this.#name}.${extension}`));
  }

  /** Undefined for one that has just been withdrawn, or that a power cut left empty. */
  #readOwner(name: string): Owner | undefined {
    try {
      return JSON.parse(readFileSync(this.#lockFile(name), "utf8"));
    } catch (error) {
      if (error instanceof SyntaxError || errorCode(error) === "ENOENT") return undefined;
      throw error;
    }
  }

  async #isAlive(name: string, owner: Owner, signal?: AbortSignal, onWait?: OnWait): Promise<boolean> {
    const address = this.#socketPath(name);
    if (address !== undefined && owner.kernel === kernelId()) {
      return new Promise((resolve) => {
        const socket = connect(address, () => {
          socket.destroy();
          resolve(true);
        });
        socket.on("error", (error) => resolve(!/^(ECONNREFUSED|ENOENT)$/.test(errorCode(error) ?? "")));
      });
    }
    // Watching for a change needs no agreement between clocks.
    const first = touchedAt(this.#lockFile(name));
    for (let waited = 0; waited < STALE_AFTER; waited += 250) {
      if (waited === ANNOUNCE_AFTER)
        onWait?.(
          `Waiting up to ${formatDuration(STALE_AFTER - waited)} to see whether process ${owner.pid} on ${owner.host}, which has the lock, is alive`,
        );
      await sleep(250, signal);
      const now = touchedAt(this.#lockFile(name));
      if (now === undefined || now !== first) return now !== undefined;
    }
    return false;
  }

  #remove(name: string): void {
    for (const extension of ["json", "sock", "new"]) rmSync(`${this.#directory}/${name}.${extension}`, { force: true });
  }

  #lockFile(name: string): string {
    return `${this.#directory}/${name}.json`;
  }

  /** A socket's path must be short. On Linux, the open directory gives a short way to any place. */
  #socketPath(name: string): string | undefined {
    const shortcut = `/proc/self/fd/${this.#descriptor}`;
    const path = `${existsSync(shortcut) ? shortcut : this.#directory}/${name}.sock`;
    return Buffer.byteLength(path) <= MAX_SOCKET_PATH ? path : undefined;
  }
}
