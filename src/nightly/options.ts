import type { AuditOptions } from "../audit/options.js";
import { checkNumber, usageError } from "../core/errors.js";
import { checkLocalPaths } from "../core/paths.js";
import { withoutSecrets } from "../core/secrets.js";
import { quoted } from "../core/text.js";
import { isHttp } from "../core/url.js";
import type { SyncOptions } from "../sync/options.js";
import { parseSmtp } from "./smtp-url.js";

const ADDRESS = /^(?:[^\s@<>,;]+@[^\s@<>,;]+|[^<>,;\p{Cc}]*<[^\s@<>,;]+@[^\s@<>,;]+>)$/u;

/** On which nights a message is sent. */
export type When = "always" | "bad";

export interface MessageOptions {
  /** An http or https URL to post the verdict to, as JSON. Nothing of it but the host is ever shown. */
  webhook?: string;
  /** A file that holds that URL. */
  webhookFile?: string;
  /** Default `always`. */
  webhookWhen?: When;
  /** Addresses to send the verdict and the report to. Needs `smtp`. */
  mailTo?: string[];
  /** Default: the SMTP user if that is an address, or else rsmirror at this machine's name. */
  mailFrom?: string;
  /** Default `always`. */
  mailWhen?: When;
  /** `smtp://[USER@]HOST[:PORT]`, with STARTTLS where it is offered, or `smtps://` for TLS from the start. */
  smtp?: string;
  /** The file, or the environment variable, that holds the user's password. */
  smtpPasswordFile?: string;
  smtpPasswordEnv?: string;
}

export interface NightlyOptions extends SyncOptions, Omit<AuditOptions, "report">, MessageOptions {
  /** A source to add if it is new. The choice of what to mirror is for it alone; every source is synced. */
  url?: string;
  /** The folder for nightly.html, nightly.json and nightly.prom. Dated copies go to `history/` in it. Required, here or in `config`. */
  reports?: string;
  /** Milliseconds for which the dated copies are kept. Default: for good. */
  keepReports?: number;
  /** Also write sync.html, .json and .prom, and audit.html, .json, .prom and .csv. */
  stepReports?: boolean;
}

export function parseWebhook(text: string, where = "The webhook"): URL {
  const url = URL.parse(text.trim());
  if (url && isHttp(url.href)) return url;
  throw usageError(`${where} is not an http:// or https:// URL. Give the whole address that your chat tool shows.`);
}

export function recipientsOf({ mailTo = [] }: MessageOptions): string[] {
  return mailTo
    .flatMap((text) => text.split(","))
    .map((text) => text.trim())
    .filter(Boolean);
}

/** Each value by itself. No error repeats a URL or a variable's name, which may be a secret in the wrong place. */
export function checkMessageValues(options: MessageOptions): void {
  const { webhook, webhookFile, mailTo = [], mailFrom, smtp, smtpPasswordFile, smtpPasswordEnv } = options;
  for (const when of [options.webhookWhen, options.mailWhen]) {
    if (![undefined, "always", "bad"].includes(when)) throw usageError('Give "always" or "bad" for when to send.');
  }
  if (webhook) parseWebhook(webhook);
  if (webhookFile?.includes("://")) throw usageError("--webhook-file takes a path. Give a URL with --webhook.");
  if (smtp) parseSmtp(smtp);
  checkLocalPaths("The file of the SMTP password", smtpPasswordFile);
  if (smtpPasswordEnv && !/^[A-Za-z_]\w*$/.test(smtpPasswordEnv))
    throw usageError('--smtp-password-env takes the name of a variable, without "$".');
  if (!Array.isArray(mailTo)) throw usageError("mailTo must be an array of strings.");
  const wrong = [...recipientsOf(options), ...(mailFrom ? [mailFrom] : [])].find((address) => !ADDRESS.test(address));
  if (wrong) throw usageError(`${quoted(withoutSecrets(wrong))} is not a mail address such as admin@example.org.`);
}

/** Only what the report and the messages need. Any other mistake fails a step, and so is reported and told. */
export function checkNightlyOptions(options: NightlyOptions): asserts options is NightlyOptions & { reports: string } {
  const { dir, reports, webhook, webhookFile, smtp, smtpPasswordFile, smtpPasswordEnv } = options;
  if (!dir) throw usageError("Give the directory of the mirror.");
  if (!reports) throw usageError("Say where the reports go: --reports FOLDER");
  checkLocalPaths("The folder of reports", reports);
  checkNumber("keepReports", options.keepReports, 0);
  checkMessageValues(options);
  if (webhook && webhookFile) throw usageError("Give either --webhook or --webhook-file.");
  if (recipientsOf(options).length > 0 !== Boolean(smtp))
    throw usageError("Mail needs both --mail-to ADDRESS and --smtp URL.");
  if (!smtp) return;
  const { user, password } = parseSmtp(smtp);
  const passwords = [password, smtpPasswordFile, smtpPasswordEnv].filter(Boolean).length;
  if (passwords > 1) throw usageError("Give the SMTP password once: by file, by variable, or in the URL.");
  if (passwords > 0 !== (user !== "")) {
    throw usageError(
      "An SMTP login needs a user, as in --smtp smtp://USER@HOST, and --smtp-password-file or --smtp-password-env.",
    );
  }
}
