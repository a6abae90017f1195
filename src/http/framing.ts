// Responses that would pass for a whole body, and are none.
import type { buildConnector } from "undici";
import { errorCode } from "../core/errors.js";
import { quoted } from "../core/text.js";
import { FetchError } from "./errors.js";
import type { Response } from "./exchange.js";

/** Where only the end of the connection marks the end of a body, undici takes a reset for that end. */
export function strictAboutResets(connect: buildConnector.connector): buildConnector.connector {
  return (options, done) =>
    connect(options, (...outcome) => {
      outcome[1]?.on("error", (error) => {
        if (errorCode(error) === "ECONNRESET") Object.assign(error, { code: "UND_ERR_SOCKET" });
      });
      done(...outcome);
    });
}

/** `ranged` says that a range was asked for, which is then the caller's to check. */
export function checkFraming({ status, headers }: Response, ranged: boolean): void {
  const coding = headers["transfer-encoding"];
  if (coding !== undefined && /gzip|deflate|compress|br|zstd/i.test(coding))
    throw new FetchError("content-encoding", `it came in the unsupported Transfer-Encoding ${quoted(coding)}`);
  if (ranged) return;
  if (status === 206) throw new FetchError("http-206", "the server answered HTTP 206, and sent only a part of it");
  const range = headers["content-range"];
  if (range === undefined) return;
  const [, first, last, total] = /(\d+)-(\d+)\/(\d+|\*)/.exec(range) ?? [];
  if (Number(first) > 0 || Number(last) + 1 < Number(total))
    throw new FetchError(
      "bad-range",
      `the server sent only a part of it (${quoted(range)}), although all of it was requested`,
    );
}
