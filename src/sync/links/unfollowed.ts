// Without --follow: notices that the pages which are mirrored link to files which are not.
import { survivable } from "../../core/errors.js";
import type { LinkReader } from "../../core/landing-pages.js";
import { shellWord } from "../../core/text.js";
import type { Operation } from "../../mirror/commit.js";
import type { LinkHook, TransferContext } from "../transfer/context.js";
import type { Decision, Obtain } from "../transfer/decide.js";
import type { Received } from "../transfer/receive.js";
import { pageOf } from "./visitor.js";

/** How many pages of a run are looked into. They have been fetched anyway. */
const SAMPLE = 200;

export class UnfollowedLinks implements LinkHook {
  readonly #source;
  readonly #reader;
  #left = SAMPLE;

  constructor({ source }: TransferContext, reader: LinkReader) {
    this.#source = source;
    this.#reader = reader;
  }

  operationFor(decision: Decision, obtain: Obtain): Operation | Promise<Operation> {
    if (this.#left === 0 || this.#source.unfollowed) return decision.operation(obtain);
    return decision.operation((wanted, validators) =>
      obtain(wanted, validators).then((received) => (received && this.#look(decision.url, received)) ?? received),
    );
  }

  annotated(operation: Operation): Operation {
    return operation;
  }

  #look(url: string, received: Received): Promise<Received> | undefined {
    const { type = "", headers, version } = received;
    const page = this.#left > 0 && (/html/i.test(type) || headers?.link || version.links) && pageOf(received);
    if (!page || this.#source.unfollowed) return undefined;
    this.#left--;
    const firstLink = this.#reader.firstFileLink(url, page, version.links ?? []).catch(survivable);
    return firstLink.then((file) => {
      if (typeof file === "string") this.#source.unfollowed ??= { page: url, file };
      return received;
    });
  }
}

/** The page and the file are remembered, so that the warning stays on nights when no page is fetched. */
export function warnOfUnfollowed({ mirror, source, reporter }: TransferContext): void {
  const { page = "", file = "" } = source.unfollowed ?? {};
  if (source.selection.follow || !mirror.state.resource(page) || mirror.state.resource(file)) {
    source.unfollowed = undefined;
    return;
  }
  const command = `rsmirror sync ${shellWord(source.url)} ${shellWord(mirror.root)} --follow item`;
  reporter.warn(
    "files-not-followed",
    `Pages such as ${page} link to files that are not mirrored. To get those too: ${command}`,
  );
}
