import { isStopped } from "../engine/deploy/stop-marker.js";
import { type Manifest, readManifest } from "../log/manifest.js";
import { shardName } from "../log/paths.js";
import { HISTORY_MS } from "../pipeline/monitor-options.js";
import type { Plan } from "../pipeline/plan.js";
import type { BlobStore } from "../ports/blob-store.js";
import type { Services } from "../ports/services.js";
import { mapConcurrently } from "../async/concurrency.js";
import { type Activity, greatestOf, NO_ACTIVITY, sumOf } from "./activity.js";
import { type AlertBook, EMPTY_BOOK, type Stall } from "./alert-book.js";
import { type Failure, failureOf, renewalMs } from "./failure.js";
import { PartitionReader, type PartitionReading } from "./partition-reader.js";
import { type Facts, healthOf, problemsOf } from "./problems.js";
import { RecentLetters } from "./recent-letters.js";
import type { PartitionStatus, PipelineStatus } from "./status-types.js";
import {
  activityPath,
  activityPrefix,
  alertsPath,
  readStored,
  type Stored,
  storeOf,
  TIMERS,
} from "./stored.js";
import { chartOf, deadLettersSince, graphOf, metricsOf } from "./summaries.js";

export type * from "./status-types.js";

const READS_AT_ONCE = 8;
const BATCHES_SHOWN = 20;

/**
 * The whole picture of a pipeline. It writes nothing, and is safe on one that has never run. It
 * throws only on a wrong setting, or if storage or the manifest cannot be read; a shard's own
 * trouble shows on that shard.
 */
export function readStatus(plan: Plan, services: Services): Promise<PipelineStatus> {
  return new StatusReader(plan, services).read();
}

export interface Survey extends Facts {
  readonly shards: readonly ShardSurvey[];
  readonly stalls: readonly Stall[];
}

interface ShardSurvey {
  readonly address: PartitionReader["address"];
  readonly activity: Activity;
  readonly isSource: boolean;
  readonly status: PartitionStatus;
}

/** Remembers what it has read, so that an idle pipeline costs four calls however wide it is. */
export class StatusReader {
  readonly #letters = new RecentLetters();
  #activities = new Map<string, Stored<Activity>>();
  #partitions = new Map<string, PartitionReader>();

  constructor(
    private readonly plan: Plan,
    private readonly services: Services,
  ) {}

  async read(): Promise<PipelineStatus> {
    const { plan } = this;
    const store = storeOf(plan, this.services);
    const { value: book } = await readStored(store, alertsPath(plan.name), EMPTY_BOOK);
    const survey = await this.survey(book);
    const { nowMs, shards, partitions, activities } = survey;
    const errors = [...survey.errors];
    const recent = await this.#letters.read(store, shards).catch((error: unknown) => {
      errors.push(failureOf(error, nowMs));
      return [];
    });
    const problems = problemsOf(plan, survey);
    const backlogs = shards.filter(({ isSource }) => isSource).map(({ status }) => status.backlog);
    return {
      pipeline: plan.name,
      readAtMs: nowMs,
      health: healthOf({ ...survey, errors }, problems),
      problems,
      generation: survey.generation,
      backlog: backlogs.length === 0 || backlogs.includes(null) ? null : sumOf(backlogs, (n) => n),
      lagMs: greatestOf(partitions.map(({ lagMs }) => lagMs)),
      stateBytes: sumOf(partitions, ({ stateBytes }) => stateBytes),
      graph: graphOf(plan),
      partitions,
      errors,
      batches: activities
        .flatMap(({ batches }) => batches)
        .sort((a, b) => b.deliveredAtMs - a.deliveredAtMs || b.batchId - a.batchId)
        .slice(0, BATCHES_SHOWN),
      chart: chartOf(plan, shards, nowMs),
      metrics: metricsOf(activities),
      alerts: { active: book.active, cleared: book.cleared },
      deadLetters: { lastHour: deadLettersSince(activities, nowMs - HISTORY_MS), recent },
    };
  }

  /** All that the alerts are judged by. */
  async survey(book: AlertBook): Promise<Survey> {
    const { plan, services } = this;
    const store = storeOf(plan, services);
    const [manifest, stopped, unread] = await Promise.all([
      readManifest(store, plan.name),
      isStopped(store, plan.name),
      this.#readActivities(store),
    ]);
    const activityAt = (path: string): Activity => this.#activities.get(path)?.value ?? NO_ACTIVITY;
    const read = async (reader: PartitionReader): Promise<ShardSurvey & PartitionReading> => {
      const { address } = reader;
      const path = activityPath(plan.name, address);
      const activity = activityAt(path);
      const isSource = plan.stages.some((s) => s.name === address.stage && s.kind === "source");
      const around = { activity, book, isStopped: stopped, readError: unread.get(path) };
      return { address, activity, isSource, ...(await reader.read(around)) };
    };
    // Each hub's calls are paced apart from the others', so the stages are read side by side.
    const readers = this.#readersFor(manifest);
    const byStage = plan.stages.map(({ name }) => {
      const own = readers.filter(({ address }) => address.stage === name);
      return mapConcurrently(own, READS_AT_ONCE, read);
    });
    const shards = (await Promise.all(byStage)).flat();
    const partitions = shards.map(({ status }) => status);
    const timers = TIMERS.map((timer) => activityAt(activityPath(plan.name, timer)));
    const nowMs = services.clock.now();
    return {
      nowMs,
      generation: manifest?.generation ?? null,
      isStopped: stopped,
      shards,
      partitions,
      stalls: shards.map(({ stall }) => stall).filter((stall) => stall !== undefined),
      errors: timerErrors(timers, partitions, nowMs - renewalMs(plan)),
      activities: [...shards.map(({ activity }) => activity), ...timers],
    };
  }

  /** One listing tells which blobs have changed. Gives the failures to read them, by path. */
  async #readActivities(store: BlobStore): Promise<Map<string, Failure>> {
    const listed = [];
    for await (const blob of store.list(activityPrefix(this.plan.name))) listed.push(blob);
    const activities = new Map<string, Stored<Activity>>();
    const unread = new Map<string, Failure>();
    await mapConcurrently(listed, READS_AT_ONCE, async ({ name, etag }) => {
      const known = this.#activities.get(name);
      if (known) activities.set(name, known);
      if (known?.etag === etag) return;
      await readStored(store, name, NO_ACTIVITY).then(
        (stored) => activities.set(name, stored),
        (error: unknown) => unread.set(name, failureOf(error, this.services.clock.now())),
      );
    });
    this.#activities = activities;
    return unread;
  }

  #readersFor(manifest: Manifest | undefined): PartitionReader[] {
    const { plan, services } = this;
    const { generation = 0, stages = [] } = manifest ?? {};
    const readers = new Map<string, PartitionReader>();
    for (const stage of plan.stages) {
      const partitions = stages.find(({ name }) => name === stage.name)?.partitions ?? [];
      for (const partition of partitions) {
        const address = { pipeline: plan.name, generation, stage: stage.name, partition };
        const key = `${generation}/${shardName(address)}/${partitions.length}`;
        const known = this.#partitions.get(key);
        readers.set(
          key,
          known ?? new PartitionReader(plan, services, stage, address, partitions.length),
        );
      }
    }
    this.#partitions = readers;
    return [...readers.values()];
  }
}

/** A tick also fails with whatever failed a shard, and that is shown once. */
function timerErrors(
  timers: readonly Activity[],
  partitions: readonly PartitionStatus[],
  sinceMs: number,
): Failure[] {
  const shown = partitions.map(({ lastError }) => lastError?.isOver === false && lastError.message);
  return timers
    .flatMap(({ failure }) =>
      failure?.isOver === false && failure.lastAtMs > sinceMs ? failure : [],
    )
    .sort((a, b) => b.count - a.count)
    .filter(({ message }, i, all) => all.findIndex((other) => other.message === message) === i)
    .filter(({ message }) => !shown.includes(message));
}
