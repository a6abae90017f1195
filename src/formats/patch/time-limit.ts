import { createContext, Script } from "node:vm";
import { errorCode } from "../../core/errors.js";

export const TIME_LIMIT = 10_000;

const CALL = new Script("work()");
const context = createContext();

/** One operation of a patch can keep a library busy for hours, and only a script's timeout can stop it midway. */
export function* withinTime(results: Iterator<string>, milliseconds: number): Generator<string> {
  const deadline = performance.now() + milliseconds;
  const next = (): IteratorResult<string> => {
    const timeout = Math.max(Math.ceil(deadline - performance.now()), 1);
    context.work = () => results.next();
    try {
      return CALL.runInContext(context, { timeout, displayErrors: false });
    } catch (error) {
      throw errorCode(error) === "ERR_SCRIPT_EXECUTION_TIMEOUT" ? new Error("it takes too long") : error;
    } finally {
      context.work = undefined;
    }
  };
  for (let result = next(); !result.done; result = next()) yield result.value;
}
