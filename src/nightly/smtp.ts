// Handing one mail to an SMTP server.
import { Socket } from "node:net";
import type { SendMailOptions } from "nodemailer";
import { errorMessage, interruption, RsmirrorError, throwIfAborted } from "../core/errors.js";
import { sleep } from "../core/time.js";
import { DEFAULT_RETRIES, DEFAULT_TIMEOUT, type NetworkOptions } from "../http/options.js";
import { type SmtpServer, tlsPolicy } from "./smtp-url.js";

const FIRST_BACKOFF = 500;

interface SmtpError {
  code?: string;
  responseCode?: number;
}

function explain(error: unknown, { host, port, user, password }: SmtpServer): RsmirrorError {
  // A server may quote what it was sent.
  const encoded = [`\0${user}\0${password}`, password].map((text) => Buffer.from(text).toString("base64"));
  const secrets = password ? [...encoded, password] : [];
  const cause = secrets.reduce((text, secret) => text.replaceAll(secret, "…"), errorMessage(error));
  const { code } = error as SmtpError;
  const advice =
    code === "EAUTH"
      ? "Check the user in --smtp, and the password"
      : code === "EENVELOPE"
        ? "Check --mail-to and --mail-from, and whether the server wants a login"
        : /certificate/i.test(cause)
          ? "For a private CA, set NODE_EXTRA_CA_CERTS"
          : "Check --smtp: its host, its port, and whether it should be smtp:// or smtps://";
  const text = /wrong version number/.test(cause)
    ? "it does not speak TLS from the start"
    : cause.replace(/\s+/g, " ").replace(/[. ]+$/, "");
  return new RsmirrorError("mail-failed", `Cannot send the mail through ${host}:${port}: ${text}. ${advice}.`);
}

function isTransient(error: unknown): boolean {
  const { code = "", responseCode } = error as SmtpError;
  return responseCode ? responseCode < 500 : /^E(CONNECTION|SOCKET|TIMEDOUT|DNS)$/.test(code);
}

/** Resolves to the errors of the recipients that were refused while others were not. */
async function attempt(
  server: SmtpServer,
  mail: SendMailOptions,
  timeout: number,
  signal: AbortSignal,
): Promise<Error[]> {
  const { createTransport } = await import("nodemailer");
  throwIfAborted(signal);
  const { host, port, secure, user, password: pass } = server;
  const { requireTLS, verify } = tlsPolicy(server);
  // Ours, so that it can be ended.
  const socket = new Socket();
  const transport = createTransport({
    ...{ host, port, secure, socket, requireTLS, tls: { rejectUnauthorized: verify } },
    ...{ connectionTimeout: timeout, greetingTimeout: timeout, socketTimeout: timeout },
    auth: user ? { user, pass } : undefined,
  });
  let abort = (): void => {};
  const aborted = new Promise<never>((_, reject) => {
    abort = () => reject(interruption(signal));
  });
  signal.addEventListener("abort", abort);
  try {
    return (await Promise.race([transport.sendMail(mail), aborted])).rejectedErrors ?? [];
  } finally {
    signal.removeEventListener("abort", abort);
    if (signal.aborted) socket.destroy();
  }
}

/** Fails unless the server has taken the mail for every recipient. */
export async function sendMail(
  server: SmtpServer,
  mail: SendMailOptions,
  { retries = DEFAULT_RETRIES, timeout = DEFAULT_TIMEOUT }: NetworkOptions,
  signal: AbortSignal,
): Promise<void> {
  for (let failures = 0; ; failures++) {
    let refused: Error[];
    try {
      refused = await attempt(server, mail, Math.min(timeout, 2 ** 31 - 1), signal);
    } catch (error) {
      if (failures >= retries || !isTransient(error) || signal.aborted) throw explain(error, server);
      await sleep(FIRST_BACKOFF * 2 ** failures, signal).catch(() => Promise.reject(explain(error, server)));
      continue;
    }
    if (refused.length === 0) return;
    // The others have it, so it is not sent again.
    const causes = refused.map((error) => `${(error as { recipient?: string }).recipient} (${error.message})`);
    throw explain(Object.assign(new Error(`it refused ${causes.join(", ")}`), { code: "EENVELOPE" }), server);
  }
}
