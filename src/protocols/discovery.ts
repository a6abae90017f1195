// From whatever URL a user has to the protocol that speaks there, and to what the Source offers.
import type { Code } from "../core/codes.js";
import { RsmirrorError, survivable } from "../core/errors.js";
import type { Offer, SourceMemory } from "../core/vocabulary.js";
import { FetchError } from "../http/errors.js";
import { downloadDocument, failureOf } from "./common/documents.js";
import {
  type Found,
  isHomePage,
  type OfferRequest,
  type Protocol,
  type ProtocolContext,
  type TypedAnswer,
} from "./common/protocol.js";
import { mayBeDocument } from "./common/sniff.js";
import { PROTOCOLS } from "./list.js";

export interface Discovered {
  protocol: Protocol;
  found: Found;
}

async function ask(context: ProtocolContext, url: string, known?: SourceMemory): Promise<TypedAnswer> {
  const typed: TypedAnswer = { url, context, known, whole: true, tried: [] };
  const worthReading = (start: Buffer): boolean => {
    typed.whole = mayBeDocument(start);
    return typed.whole;
  };
  try {
    typed.download = await downloadDocument(context, url, { worthReading });
  } catch (error) {
    const { code, message } = survivable(error);
    const { status, transient } = error instanceof FetchError ? error.details : {};
    const answered = status !== undefined || code === "too-many-redirects";
    // A site's home page may be broken while its Source works, but a document that is down must not be replaced.
    if (!answered || ((transient || status === undefined) && !isHomePage(url)))
      throw new RsmirrorError(code, `${url}: ${message}`, { cause: error });
    typed.failure = failureOf(url, error);
    typed.tried.push(typed.failure);
  }
  return typed;
}

/** A search whose warnings wait, as they are about nothing if what it has found is not taken. */
async function searchQuietly(protocol: Protocol, typed: TypedAnswer): Promise<{ found?: Found; tell(): void }> {
  let held: [code: Code, message: string][] | undefined = [];
  const warn = (code: Code, message: string): void =>
    void (held ? held.push([code, message]) : typed.context.warn(code, message));
  const tell = (): void => {
    for (const warning of held ?? []) typed.context.warn(...warning);
    held = undefined;
  };
  const found = await protocol.search({ ...typed, context: { ...typed.context, warn } });
  return { found, tell };
}

async function search(typed: TypedAnswer, protocols: readonly Protocol[]): Promise<Discovered | undefined> {
  for (const protocol of protocols) {
    const found = await protocol.recognise?.(typed);
    if (found) return { protocol, found };
  }
  let best: (Discovered & { tell(): void }) | undefined;
  for (const protocol of protocols) {
    const { found, tell } = await searchQuietly(protocol, typed);
    if (!found) continue;
    const certain = !found.guessed || protocol.name === typed.known?.protocol;
    if (certain || !best) best = { protocol, found, tell };
    if (certain) break;
  }
  best?.tell();
  return best;
}

/** Throws `not-found`, with all that was tried, if there is no Source. A `known` source prefers its own protocol. */
export async function discover(context: ProtocolContext, url: string, known?: SourceMemory): Promise<Discovered> {
  const isOwn = ({ name }: Protocol): boolean => name === known?.protocol;
  const protocols = [...PROTOCOLS.filter(isOwn), ...PROTOCOLS.filter((protocol) => !isOwn(protocol))];
  let typed: TypedAnswer;
  try {
    typed = await ask(context, url, known);
    const discovered = await search(typed, protocols);
    if (discovered) return discovered;
  } catch (error) {
    const { code } = survivable(error);
    for (const protocol of code === "http-500" || code === "not-found" ? protocols : []) {
      const found = await protocol.probe?.(context, url);
      if (found) return { protocol, found };
    }
    throw error;
  }
  const list = typed.tried.map((failure) => `\n  ${failure.url}: ${failure.message}`).join("");
  const advice =
    "If the site needs a login, give credentials. Otherwise give the exact URL of its Source Description, Capability List, Resource List, sitemap, Atom feed or OAI-PMH service.";
  const what = "ResourceSync Source or sitemap, Atom feed or OAI-PMH repository";
  throw new RsmirrorError("not-found", `Found no ${what} at ${url}. Tried:${list}\n${advice}`);
}

/** What a Source offers now. `afresh` asks for a new search, where the protocol thinks that it could find more. */
export async function findOffer(request: OfferRequest, afresh: boolean): Promise<Offer> {
  const { context, source, knownSets } = request;
  const own = PROTOCOLS.find(({ name }) => name === source.protocol);
  const resumed = await own?.resume(request, afresh);
  if (resumed) return resumed;
  const { protocol, found } = await discover(context, source.url, own && source);
  if (own && protocol !== own && knownSets.length > 0) {
    const advice = "To follow that, run rsmirror forget on this source and add it again.";
    throw new RsmirrorError("not-found", `${source.url} now offers only ${protocol.title}. ${advice}`);
  }
  const offer = await found.offer(request);
  offer.memory.protocol = protocol.name;
  return offer;
}
