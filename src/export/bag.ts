// BagIt 1.0 (RFC 8493): the names of the payload, and the tag files.
import { createHash } from "node:crypto";
import { appendFileSync, createReadStream, readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { digestOf } from "../core/hashes.js";
import { formatBytes, printable } from "../core/text.js";
import { formatDatetime, formatOptionalDatetime } from "../core/time.js";
import { VERSION } from "../core/version.js";
import { shownUrl, type Totals } from "../mirror/state/records.js";
import type { VersionContent } from "../mirror/state/versions.js";
import { syncDirectory } from "../mirror/tree/durability.js";
import { peek, sameBytes } from "../mirror/tree/files.js";
import { tagged } from "../mirror/tree/layout.js";

export const PAYLOAD = "data";
const DECLARATION = "bagit.txt";
const INFO = "bag-info.txt";
const MANIFEST = "manifest-sha256.txt";
const TAG_MANIFEST = "tagmanifest-sha256.txt";
const FILE_LIST = "rsmirror-files.jsonl";
/** The declaration is first, as it is the first to be removed. */
export const TAG_FILES = [DECLARATION, INFO, MANIFEST, TAG_MANIFEST, FILE_LIST];

const DECLARED = "BagIt-Version: 1.0\nTag-File-Character-Encoding: UTF-8\n";
/** The last alternative is what a renamed file looks like, so that no name from a Source can equal one. */
const TO_RENAME = /%|\s$|~bag[0-9a-f]{16}/i;
const BUFFERED = 65_536;

/**
 * The RFC has `%` escaped in a manifest, and common validators do not undo that. They also trim each line.
 * No spelling suits both, so such names are changed, and the list of files gives the original.
 */
export function payloadPath(path: string): string {
  const rename = (name: string): string =>
    TO_RENAME.test(name) ? tagged(name.replaceAll("%", "_"), `bag${digestOf(name, 16)}`) : name;
  return `${PAYLOAD}/${path.split("/").map(rename).join("/")}`;
}

export interface BaggedFile {
  url: string;
  path: string;
  sha256: string;
  content: VersionContent;
  span: { from?: number; until?: number };
}

export interface BagInfo extends Totals {
  /** The moment of the mirror that the bag holds. */
  time: number;
  sources: string[];
  /** The options that narrowed it. */
  selection: string[];
}

async function sha256Of(path: string): Promise<string> {
  const hash = createHash("sha256");
  for await (const chunk of createReadStream(path)) hash.update(chunk);
  return hash.digest("hex");
}

/** Writes the tag files in `work`, and brings them into the bag only when the payload is whole. */
export class Bag {
  readonly #root;
  readonly #work;
  readonly #pending = { [MANIFEST]: "", [FILE_LIST]: "" };

  constructor(root: string, work: string) {
    this.#root = root;
    this.#work = work;
  }

  /** Makes a bag that is taken up again look unfinished. */
  reopen(): void {
    for (const name of TAG_FILES) rmSync(`${this.#root}/${name}`, { force: true });
    syncDirectory(this.#root);
  }

  add({ url, path: mirrorPath, sha256, content, span }: BaggedFile): void {
    const { length, hashes, ownHash, vouched, advertised, lastmod, type = null } = content;
    const path = payloadPath(mirrorPath);
    const listedHashes = advertised?.hashes ?? (ownHash || vouched ? {} : hashes);
    const times = {
      lastmod: formatOptionalDatetime(lastmod),
      heldFrom: formatOptionalDatetime(span.from),
      heldUntil: formatOptionalDatetime(span.until),
    };
    const line = { path, mirrorPath, url: shownUrl(url), length, sha256, listedHashes, type, ...times };
    this.#pending[MANIFEST] += `${sha256}  ${path}\n`;
    this.#pending[FILE_LIST] += `${JSON.stringify(line)}\n`;
    if (this.#pending[FILE_LIST].length >= BUFFERED) this.#flush();
  }

  /** The declaration comes last, as it is what makes a directory a bag. */
  async finish({ files, bytes, time, sources, selection }: BagInfo): Promise<void> {
    this.#flush(true);
    for (const name of [MANIFEST, FILE_LIST]) renameSync(`${this.#work}/${name}`, `${this.#root}/${name}`);
    const tags = [
      `Bag-Software-Agent: rsmirror ${VERSION}`,
      `Bagging-Date: ${formatDatetime(Date.now()).slice(0, 10)}`,
      `Bag-Size: ${formatBytes(bytes)}`,
      `Payload-Oxum: ${bytes}.${files}`,
      `Mirror-As-Of: ${formatDatetime(time)}`,
      ...sources.map((url) => `Mirror-Source: ${url}`),
      ...selection.map((option) => `Mirror-Selection: ${option}`),
    ];
    this.#write(INFO, `${tags.map(printable).join("\n")}\n`);
    this.#write(TAG_MANIFEST, await this.#tagManifest());
    this.#write(DECLARATION, DECLARED);
  }

  /** Whether the tag files of a finished bag are whole, and list just what has been added. */
  async isFinished(): Promise<boolean> {
    this.#flush();
    const read = (name: string): string => readFileSync(`${this.#root}/${name}`, "utf8");
    if (!TAG_FILES.every((name) => peek(`${this.#root}/${name}`)?.isFile())) return false;
    if (!sameBytes(`${this.#work}/${MANIFEST}`, `${this.#root}/${MANIFEST}`)) return false;
    return read(DECLARATION) === DECLARED && read(TAG_MANIFEST) === (await this.#tagManifest());
  }

  async #tagManifest(): Promise<string> {
    let text = `${digestOf(DECLARED, 64)}  ${DECLARATION}\n`;
    for (const name of [INFO, MANIFEST, FILE_LIST]) text += `${await sha256Of(`${this.#root}/${name}`)}  ${name}\n`;
    return text;
  }

  #write(name: string, text: string): void {
    writeFileSync(`${this.#work}/${name}`, text, { flush: true });
    renameSync(`${this.#work}/${name}`, `${this.#root}/${name}`);
    syncDirectory(this.#root);
  }

  #flush(durably = false): void {
    for (const name of [MANIFEST, FILE_LIST] as const) {
      appendFileSync(`${this.#work}/${name}`, this.#pending[name], { flush: durably });
      this.#pending[name] = "";
    }
  }
}
