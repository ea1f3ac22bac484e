import { invalidPipeline } from "../../errors.js";
import { dedupe } from "../../operators/stateful/dedupe.js";
import { checkOptionNames } from "../../options/checks.js";
import type { Duration } from "../../options/duration.js";
import type { StreamShape } from "../../ports/sink.js";
import { APPEND_ONLY } from "../nodes.js";
import type { WithLate } from "../streams.js";
import { latenessMs, type StepOptions, versionOf, withinMs } from "./step-options.js";
import type { Step, Upstream } from "./upstream.js";

export interface DedupeSteps<K, T> {
  /** Drops an event if one with its key, at most `within` away in event time, was kept. */
  dedupe(name: string, options: DedupeOptions): WithLate<K, T, T>;
}

export interface DedupeOptions {
  readonly within: Duration;
  /** Events this far behind the watermark are still checked, and passed on at once. Default 0. */
  readonly lateness?: Duration;
}

export function dedupeSteps(from: Upstream): object {
  return {
    dedupe: (name: string, options: StepOptions) =>
      from.stateful(name, (where) => dedupeStep(from.node.shape, options, where)),
  };
}

function dedupeStep(input: StreamShape, options: StepOptions, where: string): Step {
  checkOptionNames(options, ["within", "lateness"], where);
  if (input.emit === "complete") {
    throw invalidPipeline(
      where,
      'its input repeats old rows in every batch, which would be late. Use emit: "update".',
    );
  }
  const definition = dedupe(withinMs(options, where), latenessMs(options, where));
  return { definition, shape: APPEND_ONLY, takesUpdates: true, ...versionOf(options, where) };
}
