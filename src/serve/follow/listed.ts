// Adds the sources of the configuration file that the mirror lacks. Once one is stored, the scheduler follows it.
import { type RsmirrorError, survivable } from "../../core/errors.js";
import { Mirror } from "../../mirror/mirror.js";
import { addSource } from "../../sync/add-source.js";
import { candidatesOf, type ListedSource } from "../../sync/configuration.js";
import { Alarm, backoff } from "../runtime/alarm.js";
import type { Service } from "../runtime/service.js";
import type { Writer } from "../runtime/writer.js";

function isStored(service: Service, { state }: Mirror, source: ListedSource): boolean {
  return candidatesOf(state, service.options).some(({ listed, stored }) => listed?.url === source.url && stored);
}

async function add(service: Service, mirror: Mirror, source: ListedSource): Promise<void> {
  if (isStored(service, mirror, source)) return;
  await addSource(service.run(mirror, source), source.url);
  service.info(`Added the source ${source.url}`);
}

/** There is no mirror without a source, so this fails if none can be reached. */
export function createMirror(service: Service): Promise<void> {
  return Mirror.use(service.options, { mode: "write", create: true, signal: service.signal }, async (mirror) => {
    let first: RsmirrorError | undefined;
    for (const source of service.options.configuration?.sources ?? []) {
      const fault = await add(service, mirror, source).catch(survivable);
      if (!fault) return;
      first ??= fault;
    }
    throw first;
  });
}

/** Tries each again and again, until it is added or the server stops. */
export async function addListed(service: Service, writer: Writer): Promise<void> {
  const keepTrying = async (source: ListedSource): Promise<void> => {
    const alarm = new Alarm(service.signal);
    for (let failures = 0; !service.signal.aborted; ) {
      try {
        if (await service.read((mirror) => isStored(service, mirror, source))) return;
        return await writer.use((mirror) => add(service, mirror, source));
      } catch (error) {
        service.failed(`Cannot add ${source.url}`, error);
        await alarm.until(performance.now() + backoff(++failures, service.every));
      }
    }
  };
  await Promise.all((service.options.configuration?.sources ?? []).map(keepTrying));
}
