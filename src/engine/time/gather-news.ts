import type { ShardAddress } from "../../log/paths.js";
import type { Stage } from "../../pipeline/plan.js";
import { timePathsOf } from "../../pipeline/time-paths.js";
import { mapConcurrently } from "../../async/concurrency.js";
import { addressesOf, type PipelineContext } from "../context.js";
import type { Deployed } from "../deploy/deployment.js";
import { looksDone } from "./silence-claims.js";
import type { Moment, SeenTail } from "./lookout.js";
import { News, type Report, timesOutAtMs } from "./news.js";

const READS_AT_ONCE = 8;
/** A log that looks at rest is read only this often, in case an operator's command wrote to it. */
const LOOK_ANYWAY_MS = 10 * 60_000;

interface Subject {
  readonly stage: Stage;
  readonly address: ShardAddress;
}

/**
 * Reads the logs of a stage's senders and sources, and then asks the hubs of those that may be
 * silent. The order is the point: every watermark in the news comes from events that were enqueued
 * before the hubs gave their word. What cannot be read or asked counts as not silent.
 */
export async function gatherNews(
  context: PipelineContext,
  deployed: Deployed,
  stage: Stage,
  notBefore: Moment,
): Promise<News> {
  const { lookout, plan, services } = context;
  const paths = timePathsOf(plan);
  const stages = new Set(
    paths.incoming(stage).flatMap((c) => [...paths.sendersOf(c), ...paths.sourcesOf(c)]),
  );
  const subjects = [...stages].flatMap((from) =>
    addressesOf(plan, deployed.manifest, from).map((address) => ({ stage: from, address })),
  );
  const isCurrent = (seen: SeenTail | undefined): seen is SeenTail =>
    seen?.tail.head.planVersion === deployed.planVersion;

  const survey = async (toRead: readonly Subject[]): Promise<Report[]> => {
    await mapConcurrently(toRead, READS_AT_ONCE, ({ address }) => lookout.look(address, 0));
    const sightings = subjects.map(({ address }) => lookout.seen(address));
    const afterLogs = Math.max(notBefore, ...sightings.map((seen) => seen?.since ?? 0));
    // All at once, so that a hub that is down costs one timeout. Its adapter paces the calls.
    return mapConcurrently(subjects, Infinity, async ({ stage: from, address }, index) => {
      const seen = sightings[index];
      const tail = isCurrent(seen) ? seen.tail : undefined;
      const mayBeSilent = tail && services.clock.now() >= timesOutAtMs(from, tail);
      const answer = mayBeSilent ? lookout.endAfter(address, afterLogs) : undefined;
      return { address, tail, end: await answer?.catch(() => undefined) };
    });
  };

  const isAtRest = (subject: Subject): boolean =>
    isCurrent(lookout.seen(subject.address)) && looksAtRest(context, deployed, subject);
  const resting = new Set(subjects.filter(isAtRest));
  let reports = await survey(subjects.filter((subject) => !resting.has(subject)));
  const woken = [...resting].filter((subject) => !isAtRest(subject));
  if (woken.length > 0) reports = await survey(woken);

  const of = (from: Stage): Report[] => reports.filter((r) => r.address.stage === from.name);
  return new News(paths, stage, new Map([...stages].map((from) => [from, of(from)])));
}

/**
 * Whether the shard can have written nothing since we read its log: it had no work left, and its
 * hubs had no new events when last asked.
 */
function looksAtRest(
  context: PipelineContext,
  { manifest }: Deployed,
  { stage, address }: Subject,
): boolean {
  const { lookout, plan, services } = context;
  const { tail, checkedAtMs } = lookout.seen(address) as SeenTail;
  const { head } = tail;
  const mayWrite = tail.lastKind === "batch" || head.dueAtMs !== Infinity;
  if (mayWrite || !lookout.isYounger(checkedAtMs, LOOK_ANYWAY_MS)) return false;
  // A source's hub is not asked before its idle timeout has passed, so our last answer may be old.
  if (stage.kind === "source" && services.clock.now() < timesOutAtMs(stage, tail)) return false;
  const channels = timePathsOf(plan).outgoing(stage);
  return channels.every((channel) => looksDone(context, manifest, address, channel));
}
