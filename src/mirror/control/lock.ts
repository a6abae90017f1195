// One writer at a time, and a writer that died blocks nobody. Each contender leaves a ticket and then looks at the
// others', so no two can miss each other. A process id proves nothing between containers, so a ticket's owner is alive
// if its Unix socket answers; where that cannot be asked, as from another machine, if it keeps touching the ticket.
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
import { printable } from "../../core/text.js";
import { formatDatetime, sleep } from "../../core/time.js";

const HEARTBEAT = 2000;
const STALE_AFTER = 30_000;
/** A ticket that is met this often is a holder's: one that steps back returns under a new name. */
const SIGHTINGS = 4;
const MAX_RESTARTS = 8;
const MAX_SOCKET_PATH = 100;

interface Ticket {
  pid: number;
  host: string;
  started: string;
  /** Names the running kernel, if the owner listens on a socket there. */
  kernel?: string;
}

type Rival = Ticket & { name: string };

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
  static async acquire(directory: string, subject: string, signal?: AbortSignal): Promise<Lock> {
    const sightings: string[] = [];
    for (let attempt = 1, restarts = 0; ; attempt++) {
      const lock = new Lock(directory);
      let rival: Rival | undefined;
      try {
        await lock.#leaveTicket();
        rival = await lock.#livingRival(signal);
        if (!rival && lock.#isWhole()) {
          lock.#sweep();
          return lock;
        }
      } catch (error) {
        // A ticket that was not yet in place may have been swept away.
        if (errorCode(error) !== "ENOENT" || ++restarts > MAX_RESTARTS) {
          lock.release();
          throw error;
        }
      }
      lock.release();
      if (rival) sightings.push(rival.name);
      if (rival && sightings.filter((name) => name === rival.name).length >= SIGHTINGS) {
        const holder = printable(`process ${rival.pid} on ${rival.host}, since ${rival.started}`);
        throw new RsmirrorError(
          "locked",
          `Another rsmirror is writing ${subject} (${holder}). Run again when it has ended.`,
        );
      }
      // Two that start together both step back; chance lets one in.
      await sleep(Math.random() * 60 * Math.min(attempt, 10), signal);
    }
  }

  /** Throws if this process stood still for so long that another took it for dead. */
  assertHeld(): void {
    if (existsSync(this.#ticketPath(this.#name))) return;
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

  async #leaveTicket(): Promise<void> {
    const address = this.#socketPath(this.#name);
    const server = createServer((socket) => socket.destroy()).unref();
    const listening = await new Promise<boolean>((resolve) => {
      if (address === undefined) return resolve(false);
      server.on("error", () => resolve(false));
      server.listen({ path: address, writableAll: true, exclusive: true }, () => resolve(true));
    });
    if (listening) this.#server = server;
    const started = formatDatetime(Date.now());
    const ticket: Ticket = { pid: process.pid, host: hostname(), started, kernel: listening ? kernelId() : undefined };
    const path = this.#ticketPath(this.#name);
    writeFileSync(`${this.#directory}/${this.#name}.new`, JSON.stringify(ticket));
    renameSync(`${this.#directory}/${this.#name}.new`, path);
    this.#heartbeat = setInterval(() => {
      try {
        utimesSync(path, new Date(), new Date());
      } catch {
        // assertHeld finds out before the next write.
      }
    }, HEARTBEAT).unref();
  }

  async #livingRival(signal?: AbortSignal): Promise<Rival | undefined> {
    for (const file of readdirSync(this.#directory)) {
      const [name = "", extension] = file.split(".");
      if (name === this.#name || extension !== "json") continue;
      const ticket = this.#readTicket(name);
      if (ticket && (await this.#isAlive(name, ticket, signal))) return { ...ticket, name };
      this.#remove(name);
    }
    return undefined;
  }

  /** Removes what processes have left that died before they had a ticket. One that is alive notices, and starts again. */
  #sweep(): void {
    for (const file of readdirSync(this.#directory)) {
      const [name = "", extension] = file.split(".");
      if (extension !== "json" && !existsSync(this.#ticketPath(name))) this.#remove(name);
    }
  }

  #isWhole(): boolean {
    const parts = this.#server ? ["json", "sock"] : ["json"];
    return parts.every((extension) => existsSync(`${this.#directory}/${this.#name}.${extension}`));
  }

  /** Undefined for one that has just been withdrawn, or that a power cut left empty. */
  #readTicket(name: string): Ticket | undefined {
    try {
      return JSON.parse(readFileSync(this.#ticketPath(name), "utf8"));
    } catch (error) {
      if (error instanceof SyntaxError || errorCode(error) === "ENOENT") return undefined;
      throw error;
    }
  }

  async #isAlive(name: string, ticket: Ticket, signal?: AbortSignal): Promise<boolean> {
    const address = this.#socketPath(name);
    if (address !== undefined && ticket.kernel === kernelId()) {
      return new Promise((resolve) => {
        const socket = connect(address, () => {
          socket.destroy();
          resolve(true);
        });
        socket.on("error", (error) => resolve(!/^(ECONNREFUSED|ENOENT)$/.test(errorCode(error) ?? "")));
      });
    }
    // Watching for a change needs no agreement between clocks.
    const first = touchedAt(this.#ticketPath(name));
    for (let waited = 0; waited < STALE_AFTER; waited += 250) {
      await sleep(250, signal);
      const now = touchedAt(this.#ticketPath(name));
      if (now === undefined || now !== first) return now !== undefined;
    }
    return false;
  }

  #remove(name: string): void {
    for (const extension of ["json", "sock", "new"]) rmSync(`${this.#directory}/${name}.${extension}`, { force: true });
  }

  #ticketPath(name: string): string {
    return `${this.#directory}/${name}.json`;
  }

  /** A socket's path must be short. On Linux, the open directory gives a short way to any place. */
  #socketPath(name: string): string | undefined {
    const shortcut = `/proc/self/fd/${this.#descriptor}`;
    const path = `${existsSync(shortcut) ? shortcut : this.#directory}/${name}.sock`;
    return Buffer.byteLength(path) <= MAX_SOCKET_PATH ? path : undefined;
  }
}
