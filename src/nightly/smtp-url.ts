// What an SMTP URL says.
import { isIPv4 } from "node:net";
import { usageError } from "../core/errors.js";
import { decodeLeniently } from "../core/url.js";
import { withoutBrackets } from "../http/address-policy.js";

export interface SmtpServer {
  host: string;
  port: number;
  /** TLS from the start. */
  secure: boolean;
  user: string;
  password: string;
}

/** Not nodemailer's own parser, which takes any of its options from the query. The URL is never repeated. */
export function parseSmtp(text: string): SmtpServer {
  const url = URL.parse(text.trim());
  if (!url || !/^smtps?:$/.test(url.protocol) || !url.hostname || url.pathname.length > 1 || url.search || url.hash) {
    throw usageError(
      "--smtp must be smtp://[USER@]HOST[:PORT] or smtps://[USER@]HOST[:PORT]. Name the password with --smtp-password-file.",
    );
  }
  const secure = url.protocol === "smtps:";
  const [user, password] = [decodeLeniently(url.username), decodeLeniently(url.password)];
  const port = Number(url.port || (secure ? 465 : user ? 587 : 25));
  return { host: withoutBrackets(url.hostname).toLowerCase(), port, secure, user, password };
}

/** A password crosses a network only under TLS. Loopback is no network, and mail servers there sign their own certificates. */
export function tlsPolicy({ host, secure, user }: SmtpServer): { requireTLS: boolean; verify: boolean } {
  const loopback = host === "localhost" || host === "::1" || (isIPv4(host) && host.startsWith("127."));
  return { requireTLS: !secure && !loopback && user !== "", verify: secure || !loopback };
}
