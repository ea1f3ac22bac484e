import { type ShardId, shardLabel } from "../log/paths.js";
import { DEFAULT_LOG_LIMITS, type LogLimits } from "../log/shard-log.js";
import type { Plan } from "../pipeline/plan.js";
import type { Logger, Services } from "../ports/services.js";
import { Quarantine } from "./claims/quarantine.js";
import type { BatchReport, PipelineContext } from "./context.js";
import { storeDeadLetters } from "./dead-letters/letters.js";
import { type OpenSink, openSink, SinkWriters } from "./delivery/sink-writers.js";
import { SinkNames } from "./deploy/former-names.js";
import { Lookout } from "./time/lookout.js";
import { NewsDesk } from "./time/news-desk.js";

export interface RuntimeOptions {
  /** A tool neither creates the pipeline nor counts as a deployment, and works while it is stopped. */
  readonly isTool?: boolean;
  /** Whether a source that runs ahead is held. By default it is, unless by a tool. */
  readonly alignsSources?: boolean;
  /** By default "heeded", and "off" for a tool. */
  readonly claims?: PipelineContext["claims"];
  /** One for all the pipelines of a process. */
  readonly quarantine?: Quarantine;
  /** When the code was loaded, if that was before the runtime was created. */
  readonly startedAtMs?: number;
  readonly limits?: Partial<LogLimits>;
  /** Replaces the dead-letter store. `path` is the same for every resend of the same letters. */
  readonly writeDeadLetters?: PipelineContext["writeDeadLetters"];
  /** Lets a caller watch or stand in for the sinks. */
  readonly openSink?: OpenSink;
  /** Must not throw. */
  readonly onBatch?: (report: BatchReport) => void;
  /** Called when an invocation or a tick fails on a shard. Must not throw. */
  readonly onFailure?: (shard: ShardId, error: unknown) => void;
}

export function pipelineContextOf(
  plan: Plan,
  services: Services,
  options: RuntimeOptions = {},
): PipelineContext {
  const store = (): PipelineContext["store"] =>
    services.blobs(plan.settings.container, plan.settings.connection);
  return {
    plan,
    services,
    // Asking for the store reads a setting, which must not fail an app while it starts.
    get store() {
      return store();
    },
    startedAtMs: options.startedAtMs ?? services.clock.now(),
    limits: { ...DEFAULT_LOG_LIMITS, ...options.limits },
    sinks: new SinkWriters(services, options.openSink ?? openSink),
    sinkNames: new SinkNames(plan),
    alignsSources: options.alignsSources ?? !options.isTool,
    claims: options.claims ?? (options.isTool ? "off" : "heeded"),
    quarantine: options.quarantine ?? new Quarantine(),
    lookout: new Lookout(plan, services),
    newsDesk: new NewsDesk(),
    writeDeadLetters:
      options.writeDeadLetters ?? ((path, lines) => storeDeadLetters(store(), path, lines)),
    onBatch(report) {
      logBatch(services.logger, report);
      options.onBatch?.(report);
    },
  };
}

function logBatch(logger: Logger, report: BatchReport): void {
  const { batchId, events, deadLetters, lost, isReplay } = report;
  const batch = { shard: shardLabel(report), batchId };
  logger.debug("Delivered a batch", { ...batch, events, isReplay });
  if (lost) logger.error("Went on without events that had expired", { ...batch, ...lost });
  if (deadLetters > 0) logger.warn("A batch has dead letters", { ...batch, deadLetters });
}
