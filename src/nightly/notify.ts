// Telling someone how the night went. A secret is read only when it is needed, so a missing one stops no sync.
import { hostname } from "node:os";
import { classify, RsmirrorError } from "../core/errors.js";
import { withoutSecrets } from "../core/secrets.js";
import { html } from "../report/html.js";
import { type Message, mailBody } from "../report/message.js";
import type { Report, Row } from "../report/model.js";
import { type NightlyOptions, parseWebhook, recipientsOf, type When } from "./options.js";
import type { Delivery, NightSummary } from "./result.js";
import { sendMail } from "./smtp.js";
import { parseSmtp } from "./smtp-url.js";
import { inertInChat, postWebhook } from "./webhook.js";

/** For all attempts together. Whoever stops a run will not wait long, but still wants to hear of it. */
const DEADLINE = { usual: 300_000, interrupted: 10_000 };

export type ReadSecret = (kind: "webhook" | "password", file: string | undefined, variable?: string) => string;

type Options = NightlyOptions & { readNamed: ReadSecret };

export interface News {
  report: Report;
  findings: Row[];
  message: Message;
  summary: NightSummary;
}

async function post(options: Options, { summary }: News, signal: AbortSignal): Promise<void> {
  const { webhook, webhookFile } = options;
  const url = webhook
    ? parseWebhook(webhook)
    : parseWebhook(options.readNamed("webhook", webhookFile), `The text in ${webhookFile}`);
  const sources = summary.sources.map(({ url, error, ...rest }) => ({ ...rest, url: withoutSecrets(url) }));
  const error = summary.error && { ...summary.error, message: withoutSecrets(summary.error.message) };
  return postWebhook(url, { ...summary, sources, error, text: inertInChat(summary.text) }, options, signal);
}

async function mail(options: Options, news: News, signal: AbortSignal): Promise<void> {
  const { report, findings, message } = news;
  const server = parseSmtp(options.smtp ?? "");
  if (server.user) server.password ||= options.readNamed("password", options.smtpPasswordFile, options.smtpPasswordEnv);
  let page = "";
  for await (const piece of html(report, findings, false)) page += piece;
  const content = {
    from: options.mailFrom || (server.user.includes("@") ? server.user : `rsmirror@${hostname()}`),
    to: recipientsOf(options),
    subject: message.subject,
    text: `${news.summary.text}\n`,
    html: mailBody(report, message),
    attachments: [{ filename: "nightly.html", content: page, contentType: "text/html; charset=utf-8" }],
    // RFC 3834: no out-of-office reply is due.
    headers: { "Auto-Submitted": "auto-generated" },
  };
  await sendMail(server, content, options, signal);
}

/** Never rejects. One message that cannot be sent holds up no other. */
export async function notify(options: Options, news: News): Promise<Delivery[]> {
  const controller = new AbortController();
  const timers: NodeJS.Timeout[] = [];
  const endAfter = (wait: number): void => {
    const reason = new RsmirrorError("timeout", "the server did not accept it in time");
    timers.push(setTimeout(() => controller.abort(reason), wait));
  };
  const hurry = (): void => endAfter(DEADLINE.interrupted);
  endAfter(options.signal?.aborted ? DEADLINE.interrupted : DEADLINE.usual);
  options.signal?.addEventListener("abort", hurry);
  const deliver = async (kind: Delivery["kind"], send: typeof post): Promise<Delivery> => {
    try {
      await send(options, news, controller.signal);
      return { kind, sent: true };
    } catch (error) {
      return { kind, sent: false, error: { code: `${kind}-failed`, message: classify(error).message } };
    }
  };
  const due = (when: When | undefined): boolean => when !== "bad" || !news.report.ok;
  const deliveries = await Promise.all([
    ...((options.webhook || options.webhookFile) && due(options.webhookWhen) ? [deliver("webhook", post)] : []),
    ...(options.smtp && due(options.mailWhen) ? [deliver("mail", mail)] : []),
  ]);
  options.signal?.removeEventListener("abort", hurry);
  for (const timer of timers) clearTimeout(timer);
  return deliveries;
}
