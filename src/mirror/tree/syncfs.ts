// syncfs(2), which Node lacks, through `sync -f`. One shell serves a whole run, because every fork of this process
// makes it fault each of its pages in again.
import { type ChildProcessByStdio, spawn } from "node:child_process";
import { statfsSync } from "node:fs";
import { release } from "node:os";
import type { Readable, Writable } from "node:stream";

/** ext4, XFS, Btrfs, F2FS, tmpfs and overlayfs. On FUSE, for one, syncfs may do nothing. */
const RELIABLE_TYPES = new Set([0xef53, 0x58465342, 0x9123683e, 0xf2f52010, 0x01021994, 0x794c7630]);
const SCRIPT = 'while read -r _; do if sync -f "$1"; then printf y; else printf n; fi; done';

function isReliable(root: string): boolean {
  // Before Linux 5.8 it does not report write errors.
  const [major = 0, minor = 0] = release().split(".").map(Number);
  return process.platform === "linux" && major * 100 + minor >= 508 && RELIABLE_TYPES.has(statfsSync(root).type);
}

export class FileSystemSync {
  readonly #root;
  readonly #waiting: ((done: boolean) => void)[] = [];
  #shell: ChildProcessByStdio<Writable, Readable, null> | undefined;
  #ended: Promise<void> | undefined;
  #usable: boolean | undefined;

  constructor(root: string) {
    this.#root = root;
  }

  /** Resolves to false if the file system could not be synced in this way. */
  run(): Promise<boolean> {
    this.#usable ??= isReliable(this.#root);
    if (!this.#usable) return Promise.resolve(false);
    return new Promise((resolve) => {
      this.#waiting.push(resolve);
      this.#shell ??= this.#start();
      this.#shell.stdin?.write("\n");
    });
  }

  async close(): Promise<void> {
    this.#shell?.stdin?.end();
    await this.#ended;
  }

  #start(): ChildProcessByStdio<Writable, Readable, null> {
    const shell = spawn("/bin/sh", ["-c", SCRIPT, "sh", this.#root], { stdio: ["pipe", "pipe", "ignore"] });
    this.#ended = new Promise((resolve) => {
      const end = (): void => {
        this.#usable = false;
        for (const waiting of this.#waiting.splice(0)) waiting(false);
        resolve();
      };
      shell.on("error", end).on("close", end);
    });
    shell.stdin?.on("error", () => {});
    shell.stdout?.on("data", (answers: Buffer) => {
      for (const answer of answers.toString()) this.#waiting.shift()?.(answer === "y");
    });
    return shell;
  }
}
