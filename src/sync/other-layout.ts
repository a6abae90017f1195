// Notices a copy that another tool has made in the mirror's directory, before a second one is downloaded beside it.
// The Python resync client puts what follows a URL prefix at the top of the directory, as `--map PREFIX=.` does.
import { shellWord } from "../core/text.js";
import { isHttp } from "../core/url.js";
import { Tree } from "../mirror/tree/files.js";
import { Layout } from "../mirror/tree/layout.js";
import { lengthOf, type Plan, type Task } from "./plan/plan.js";
import type { Session } from "./session.js";

/** So many resources are looked for, spread over the first tasks of the plan. */
const SAMPLE = { size: 1000, among: 50_000 };
/** One or two files may have the right name by chance. */
const ENOUGH = 3;
const MAX_DEPTH = 12;

function* sampleOf(plan: Plan): Generator<Task> {
  const step = Math.ceil(Math.min(plan.size, SAMPLE.among) / SAMPLE.size);
  let index = 0;
  for (const task of plan.tasks()) {
    if (index >= SAMPLE.among) return;
    if (index++ % step === 0 && isHttp(task.url) && task.claims.some(({ kind }) => kind === "hold")) yield task;
  }
}

/** From the site's root down to the directory of the resource. */
function prefixesOf(url: string): string[] {
  const [address = ""] = url.split("?");
  const slashes = [...address.matchAll(/\//g)].slice(2, 2 + MAX_DEPTH);
  return slashes.map(({ index }) => address.slice(0, index + 1));
}

/** The URL prefix whose resources lie at the top of the directory as files that are not ours, if there is one. */
function prefixOfCopy({ mirror, transfers }: Session, plan: Plan): string | undefined {
  const tree = new Tree(mirror.root);
  const found = new Map<string, number>();
  let sampled = 0;
  for (const task of sampleOf(plan)) {
    sampled++;
    const length = lengthOf(task);
    const isAt = (path: string): boolean => {
      const size = tree.file(path)?.size;
      return size !== undefined && size === (length || size) && mirror.placement.isFree(path);
    };
    if (isAt(transfers.layout.pathOf(task.url))) continue;
    for (const prefix of prefixesOf(task.url))
      if (isAt(new Layout({ [prefix]: "." }).pathOf(task.url))) found.set(prefix, (found.get(prefix) ?? 0) + 1);
  }
  const [[prefix, count] = [undefined, 0]] = [...found].sort((a, b) => b[1] - a[1]);
  return count >= Math.min(ENOUGH, sampled / 2) ? prefix : undefined;
}

/** For a plan that has been read and not yet carried out. */
export function noticeOtherLayout(session: Session, plan: Plan): void {
  const { mirror, options, reporter, source } = session;
  if (plan.size === 0 || mirror.state.totalsOf(source.id).files > 0 || mirror.bare) return;
  const prefix = prefixOfCopy(session, plan);
  if (prefix === undefined) return;
  const place = `${shellWord(source.url)} ${shellWord(mirror.root)}`;
  const mapped = `rsmirror sync ${place} --map ${shellWord(`${prefix}=.`)}`;
  // The first file that arrives fixes the mapping, so the advice must hold for one who reads it the next morning.
  const advice = options.dryRun
    ? `A sync would download a second copy beside it. To use it instead, add this to your other options: ${mapped}`
    : "This run downloads a second copy beside it. To use the first copy, stop this run or let it end. Then run " +
      `this, with your other options added. It moves the second copy to the trash and begins again: rsmirror forget --delete ${place} && ${mapped}`;
  const notice = `${mirror.root} holds a copy of ${prefix} already, laid out as the Python resync client does.`;
  reporter.warn("other-layout", `${notice} ${advice}`);
}
