// Evidence as a PREMIS 3 document: the mirror as its one object, the events, and the releases as their agents.
import { printable } from "../core/text.js";
import { escapeXml } from "../formats/xml/escape.js";
import type { FindingRecord, Occasion } from "../mirror/state/evidence.js";
import { shownUrl } from "../mirror/state/records.js";
import { auditOutcome, type EvidenceEvent, noteOf, scopeText, timeOf } from "./evidence-events.js";

export const PREMIS_OPENING = '<?xml version="1.0" encoding="UTF-8"?>\n<!-- Written by rsmirror export -->\n';

const NAMESPACE = "http://www.loc.gov/premis/v3";
const AGENT = "rsmirror";

/** The Library of Congress's preservation vocabularies, with the code of each term that is used. */
const VOCABULARIES = {
  eventType: { "fixity check": "fix", validation: "val", recovery: "rec", capture: "cap", deletion: "del" },
  eventOutcome: { success: "suc", fail: "fai", warning: "war" },
  eventRelatedAgentRole: { "executing program": "exe" },
  agentType: { software: "sof" },
};

type Term<Name extends keyof typeof VOCABULARIES> = keyof (typeof VOCABULARIES)[Name] & string;

interface Description {
  type: Term<"eventType">;
  time: number;
  outcome: Term<"eventOutcome">;
  /** Each becomes a text of the form `name: value`. */
  details: Record<string, unknown>;
  results: Record<string, unknown>;
  agent?: string;
}

const AUDIT_OUTCOMES = { passed: "success", "not-passed": "fail", error: "warning", unfinished: "warning" } as const;

const element = (name: string, ...content: string[]): string => `<${name}>${content.join("")}</${name}>`;
const text = (name: string, value: string): string => element(name, escapeXml(printable(value)));

function term<Name extends keyof typeof VOCABULARIES>(name: string, vocabulary: Name, label: Term<Name>): string {
  const uri = `http://id.loc.gov/vocabulary/preservation/${vocabulary}`;
  const code = VOCABULARIES[vocabulary][label];
  return `<${name} authority="${vocabulary}" authorityURI="${uri}" valueURI="${uri}/${code}">${label}</${name}>`;
}

function identifier(name: string, type: string, value: string, more = ""): string {
  return element(name, text(`${name}Type`, type), text(`${name}Value`, value), more);
}

function labelled(outer: string, inner: string, values: Record<string, unknown>): string[] {
  return Object.entries(values).flatMap(([name, value]) =>
    value === undefined || value === null ? [] : element(outer, text(inner, `${name}: ${value}`)),
  );
}

const checkOf = ({ about }: FindingRecord): Term<"eventType"> => (about === "bytes" ? "fixity check" : "validation");
const runOf = ({ command, run }: Occasion): string => `${command} ${run}`;

function describe(event: EvidenceEvent, mirror: string): Description {
  if (event.type === "audit") {
    const { id, started, ended, scope, sources, release, counts, error } = event.audit;
    const outcome = auditOutcome(event.audit);
    return {
      // Only an audit that is known to have read bytes is a fixity check.
      type: scope && !scope.quick ? "fixity check" : "validation",
      time: started,
      outcome: error && counts?.remaining ? "fail" : AUDIT_OUTCOMES[outcome],
      details: {
        run: `audit ${id}`,
        scope: scopeText(scope),
        sources: sources?.join(" "),
        ended: ended && timeOf(ended),
      },
      results: {
        outcome,
        error: error && `${error.code}: ${error.message}`,
        counts:
          counts &&
          Object.entries(counts)
            .map((count) => count.join("="))
            .join(" "),
      },
      agent: release && `${AGENT} ${release}`,
    };
  }
  const { finding } = event;
  const { kind, about, expected, actual, first, last, times } = finding;
  if (event.type === "finding") {
    return {
      type: checkOf(finding),
      time: first.time,
      outcome: about === "time" || about === "foreign" ? "warning" : "fail",
      details: { run: runOf(first), about, "times found": times, "last found": timeOf(last.time) },
      results: { kind, expected, actual, note: noteOf(finding) },
    };
  }
  const { time, outcome, hashes, note } = event.resolved;
  const repair = about === "listing" ? "capture" : "recovery";
  const types = { repaired: repair, replaced: "capture", removed: "deletion", cleared: checkOf(finding) } as const;
  return {
    type: types[outcome],
    time,
    outcome: "success",
    details: { run: runOf(event.resolved), finding: `${mirror}/${event.findingId}` },
    results: { outcome, actual: hashes, note },
  };
}

function linkedFile({ url, path }: FindingRecord): string[] {
  const name = "linkingObjectIdentifier";
  return [...(url === null ? [] : [identifier(name, "URI", shownUrl(url))]), identifier(name, "path", path)];
}

function block(name: string, lines: string[], attributes = ""): string {
  return `  <${name}${attributes}>\n${lines.map((line) => `    ${line}\n`).join("")}  </${name}>\n`;
}

/** `mirror` is the mirror's id. */
export function* premis(events: Iterable<EvidenceEvent>, mirror: string): Generator<string> {
  const schema = `xsi:schemaLocation="${NAMESPACE} https://www.loc.gov/standards/premis/v3/premis-v3-0.xsd"`;
  const namespaces = `xmlns="${NAMESPACE}" xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"`;
  yield `${PREMIS_OPENING}<premis ${namespaces} ${schema} version="3.0">\n`;
  yield block("object", [identifier("objectIdentifier", "UUID", mirror)], ' xsi:type="intellectualEntity"');
  const role = term("linkingAgentRole", "eventRelatedAgentRole", "executing program");
  const agents = new Set<string>();
  for (const event of events) {
    const { type, time, outcome, details, results, agent = AGENT } = describe(event, mirror);
    const notes = labelled("eventOutcomeDetail", "eventOutcomeDetailNote", results);
    agents.add(agent);
    yield block("event", [
      identifier("eventIdentifier", "local", `${mirror}/${event.id}`),
      term("eventType", "eventType", type),
      text("eventDateTime", timeOf(time)),
      ...labelled("eventDetailInformation", "eventDetail", details),
      element("eventOutcomeInformation", term("eventOutcome", "eventOutcome", outcome), ...notes),
      identifier("linkingAgentIdentifier", "local", agent, role),
      ...(event.type === "audit" ? [identifier("linkingObjectIdentifier", "UUID", mirror)] : linkedFile(event.finding)),
    ]);
  }
  for (const agent of agents) {
    const version = agent.slice(AGENT.length + 1);
    yield block("agent", [
      identifier("agentIdentifier", "local", agent),
      text("agentName", AGENT),
      term("agentType", "agentType", "software"),
      ...(version ? [text("agentVersion", version)] : []),
    ]);
  }
  yield "</premis>\n";
}
