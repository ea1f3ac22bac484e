import type { Manifest } from "../../log/manifest.js";
import type { Head } from "../../log/records.js";
import type { PipelineSettings } from "../../pipeline/options.js";
import { addressesOf, type ShardContext } from "../context.js";

/** A pipeline with a trigger interval forms a batch at most once in each, unless it fills up. */
export function nextTriggerMs({ triggerIntervalMs }: PipelineSettings, head: Head): number {
  if (triggerIntervalMs === 0 || head.unfinished) return -Infinity;
  return (Math.floor(head.batchTimeMs / triggerIntervalMs) + 1) * triggerIntervalMs;
}

/** Whether a batch is due for the sake of unfinished work, waiting events, a timer or its own hub's silence. */
export function isBatchDue(
  settings: PipelineSettings,
  head: Head,
  nowMs: number,
  drainedAtMs: number | undefined,
): boolean {
  if (head.unfinished) return true;
  if (nowMs < nextTriggerMs(settings, head)) return false;
  const isIdleDue = drainedAtMs !== undefined && drainedAtMs >= head.idleDueAtMs;
  return head.position > head.evaluatedThrough || nowMs >= head.dueAtMs || isIdleDue;
}

/** A shuffle shard that a sender waits for must not itself wait out its trigger interval. */
export function triggerSettingsOf(context: ShardContext, manifest: Manifest): PipelineSettings {
  const { plan, stage, lookout } = context;
  if (plan.settings.triggerIntervalMs === 0 || stage.kind === "source") return plan.settings;
  const isAwaited = plan.stages
    .flatMap((sender) => addressesOf(plan, manifest, sender))
    .some((sender) =>
      lookout.seen(sender)?.tail.head.time?.hold?.waitsFor.startsWith(`${stage.name}/`),
    );
  return isAwaited ? { ...plan.settings, triggerIntervalMs: 0 } : plan.settings;
}
