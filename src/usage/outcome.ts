// What a repository's answer means for the day that was asked for.
import { quoted } from "../core/text.js";
import { formatDatetime, parseDatetime } from "../core/time.js";
import type { Setback } from "./store.js";
import type { Message, SushiException } from "./sushi.js";

export interface Refused extends Setback {
  /** Other days would fare no better, so they are not asked for in this run. */
  general?: boolean;
}

const LATER = "The next harvest asks again.";
const NO_USAGE = 3030;
export const PARTIAL_DATA = 3040;

function refusal({ number, message, data }: SushiException, robots: string): Refused {
  const said = `exception ${number}, ${quoted(message)}`;
  const as = (state: Setback["state"], cause: string, advice: string, more?: Partial<Refused>): Refused => ({
    state,
    code: `sushi-${number}`,
    message: `${cause} (${said}). ${advice}`,
    ...more,
  });
  const general = { general: true };
  switch (number) {
    case 1:
    case 3020:
      return as("failed", "The repository refused the dates", "Tell its operator, then ask with --from.", {
        final: true,
      });
    case 2: {
      const advice = "Give its operator the list, or name the one it has with --robots.";
      return as("pending", `The repository does not have the robot list ${quoted(robots)}`, advice, general);
    }
    case 3:
    case 1011:
    case 3031: {
      const retryAt = parseDatetime(data ?? "");
      const advice = retryAt === undefined ? LATER : `It is asked for again from ${formatDatetime(retryAt)}.`;
      return as("pending", "The day is not ready", advice, { retryAt });
    }
    case 1000:
    case 1010:
      return as("pending", "The service is busy or out of order", LATER, general);
    case 1020:
      return as("pending", "The repository has had too many requests", `${LATER} --rate slows it down.`, general);
    case 2000:
    case 2010:
    case 2020:
      return as("failed", "Access was refused", "Check --requestor-id and --customer-id with its operator.", general);
    case 3000:
    case 3010:
      return as("failed", "The service offers no daily report", "Check that it follows the SURE profile.", general);
    case 3032:
      return as("failed", "The repository no longer has this day", "Only --from asks for it again.", { final: true });
    default:
      return as("failed", "The repository sent no report", "Ask its operator why.");
  }
}

/** Whether an exception may accompany a report. SURE's 1 to 3 lie among the warnings, but mean that there is none. */
function isRemark({ number, severity }: SushiException): boolean {
  if (number === NO_USAGE || number === PARTIAL_DATA) return true;
  if ([1, 2, 3, 1000, 1010, 1011, 1020, 3031, 3032].includes(number)) return false;
  return severity === undefined ? number < 1000 : /^(info|debug|warning)$/i.test(severity);
}

/** Undefined if the day may be stored. */
export function refusalIn(response: Message, robots: string): Refused | undefined {
  if (response.kind === "Fault") {
    const message = `The repository answered with the SOAP fault ${quoted(response.fault)}. Ask its operator why.`;
    return { state: "failed", code: "soap-fault", message };
  }
  const { exceptions, hasEvents, otherReport } = response;
  const error = exceptions.find((exception) => !isRemark(exception));
  if (error) return refusal(error, robots);
  if (otherReport === undefined && (hasEvents || exceptions.some(({ number }) => number === NO_USAGE)))
    return undefined;
  if (otherReport === undefined && exceptions[0]) return refusal(exceptions[0], robots);
  const found = otherReport === undefined ? "no report" : `a report of another kind (${quoted(otherReport)})`;
  const message = `The answer holds ${found}, and no usage events. Check that the service follows the SURE profile.`;
  return { state: "failed", code: "not-events", message };
}
