import type { Resource } from "../mirror/state/records.js";
import { VerificationGroup } from "../mirror/state/verifications.js";
import { damageReader, markDamaged } from "../query/verification.js";
import type { Audit } from "./context.js";

/** Stores in groups which files were found intact, and which damaged. A read-only audit stores nothing. */
export class Outcomes {
  /** Whether an earlier audit left the file marked as damaged. */
  readonly wasDamaged: (resource: Resource) => boolean;
  readonly #audit;
  readonly #timeOf;
  #intact = new VerificationGroup();
  #damaged: Resource[] = [];

  constructor(audit: Pick<Audit, "mirror" | "recorder" | "oldest">) {
    this.#audit = audit;
    this.wasDamaged = damageReader(audit.mirror.state);
    this.#timeOf = audit.mirror.state.verifications.reader();
  }

  /** `amended` says that the record has gained something else. */
  intact(resource: Resource, amended: boolean): void {
    this.#intact.add(resource, Date.now(), amended || this.wasDamaged(resource));
    this.#audit.oldest?.add(resource, resource.verified);
    this.#storeIfFull();
  }

  /** For a file that keeps its time, as it was not read, or not found right. */
  unverified(resource: Resource): void {
    this.#audit.oldest?.add(resource, this.#timeOf(resource));
  }

  damaged(resource: Resource): void {
    this.#damaged.push(resource);
    this.#storeIfFull();
  }

  store(): void {
    const { mirror, recorder } = this.#audit;
    const [intact, damaged] = [this.#intact, this.#damaged];
    [this.#intact, this.#damaged] = [new VerificationGroup(), []];
    if (intact.size + damaged.length === 0 || !recorder) return;
    // No file is marked as damaged without its finding being on record.
    if (damaged.length > 0) recorder.flush();
    mirror.assertWritable();
    mirror.state.transaction(() => {
      mirror.state.verifications.store(intact);
      for (const resource of damaged) markDamaged(mirror.state, resource);
    });
  }

  #storeIfFull(): void {
    if (this.#audit.mirror.state.flushPace.isFull(this.#intact.size + this.#damaged.length)) this.store();
  }
}
