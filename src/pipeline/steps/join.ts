import { invalidPipeline } from "../../errors.js";
import { join, type JoinRule } from "../../operators/stateful/join.js";
import { checkChoice, checkOptionNames, checkSyncFunction } from "../../options/checks.js";
import { type Duration, durationMs } from "../../options/duration.js";
import { APPEND_ONLY } from "../nodes.js";
import type { KeyedStream, WithLate } from "../streams.js";
import { latenessMs, type StepOptions, VERSIONED, versionOf, withinMs } from "./step-options.js";
import type { Step, Upstream } from "./upstream.js";

export interface JoinSteps<K, T> {
  /** Pairs events that share a key and are near in event time, or the rows of two changing tables. */
  join<Right, Type extends JoinType = "inner", RightKey extends K | null = K>(
    name: string,
    other: KeyedStream<RightKey, Right>,
    options: JoinOptions<Type, T, NoInfer<Right>>,
  ): Joined<Type extends "right" | "full" ? K | RightKey : K, T, Right, Type>;
}

export type JoinType = "inner" | "left" | "right" | "full";

export type JoinOptions<Type, Left, Right> = JoinBounds & {
  /** A further condition. A pair that it rejects is no match. */
  readonly where?: (left: Left, right: Right) => unknown;
  /** Default "inner". In the others, the side of an event that found no match is null. */
  readonly type?: Type;
  /** Events this far behind the watermark still count. Later steps wait that long. Default 0. */
  readonly lateness?: Duration;
  readonly version?: number;
  /** Runs once on each waiting event that has a lower version. */
  migrate?(stored: unknown, fromVersion: number, side: "left" | "right"): Left | Right;
};

type JoinBounds =
  | {
      /** The most that the two times may differ by, either way. */
      readonly within: Duration;
      readonly between?: never;
    }
  | {
      /** The range of the right time minus the left, ends included, such as ["-1m", "15m"]. */
      readonly between: readonly [from: Duration, to: Duration];
      readonly within?: never;
    }
  | {
      /** For two streams of changes, whose rows pair for as long as both exist. */
      readonly emit: "changes";
      readonly within?: never;
      readonly between?: never;
    };

type Joined<K, Left, Right, Type> = WithLate<K, JoinRow<K, Left, Right, Type>, Left | Right>;

export interface JoinRow<K, Left, Right, Type> {
  key: K;
  left: Type extends "right" | "full" ? Left | null : Left;
  right: Type extends "left" | "full" ? Right | null : Right;
}

type GivenOptions = StepOptions &
  Pick<JoinRule, "where"> & { readonly type?: string; readonly between?: unknown };

export function joinSteps(from: Upstream): object {
  return {
    join: (name: string, other: unknown, options: GivenOptions) =>
      from.stateful(name, (where) => joinStep(options, where), from.upstreamOf(other, name)),
  };
}

function joinStep(options: GivenOptions, where: string): Step {
  const names = ["within", "between", "where", "type", "lateness", ...VERSIONED];
  checkOptionNames(options, names, where);
  if (options.where !== undefined) checkSyncFunction(options.where, `${where}, where`);
  const definition = join({
    type: checkChoice(options.type, ["inner", "left", "right", "full"], `${where}, type`),
    betweenMs: boundsOf(options, where),
    latenessMs: latenessMs(options, where),
    where: options.where,
  });
  return { definition, shape: APPEND_ONLY, ...versionOf(options, where) };
}

function boundsOf(options: GivenOptions, where: string): JoinRule["betweenMs"] {
  const { between } = options;
  if (between === undefined) {
    const ms = withinMs(options, where);
    return [-ms, ms];
  }
  if (options.within !== undefined) {
    throw invalidPipeline(where, "within and between both bound the join. Give only one of them.");
  }
  const at = `${where}, between`;
  if (!Array.isArray(between) || between.length !== 2) {
    throw invalidPipeline(at, 'give two durations, such as [0, "15m"] or ["-1m", "1h"].');
  }
  const [from, to] = between as [Duration, Duration];
  const [fromMs, toMs] = [signedMs(from, at), signedMs(to, at)];
  if (fromMs <= toMs) return [fromMs, toMs];
  throw invalidPipeline(at, `nothing is from ${from} to ${to}. Put the lesser duration first.`);
}

function signedMs(duration: Duration, where: string): number {
  if (typeof duration === "number" && duration < 0) return -durationMs(-duration, where);
  const isNegative = typeof duration === "string" && /^-\d/.test(duration);
  return isNegative
    ? -durationMs(duration.slice(1) as Duration, where)
    : durationMs(duration, where);
}
