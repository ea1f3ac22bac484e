import { join } from "../../operators/stateful/join.js";
import { checkChoice, checkOptionNames } from "../../options/checks.js";
import type { Duration } from "../../options/duration.js";
import { APPEND_ONLY } from "../nodes.js";
import type { KeyedStream, WithLate } from "../streams.js";
import { type StepOptions, VERSIONED, versionOf, withinMs } from "./step-options.js";
import type { Step, Upstream } from "./upstream.js";

export interface JoinSteps<K, T> {
  /** Pairs events that share a key and are at most `within` apart in event time. */
  join<Right, Type extends JoinType = "inner", RightKey extends K | null = K>(
    name: string,
    other: KeyedStream<RightKey, Right>,
    options: JoinOptions<Type, T | Right>,
  ): Joined<Type extends "full" ? K | RightKey : K, T, Right, Type>;
}

export type JoinType = "inner" | "left" | "full";

export interface JoinOptions<Type, Event> {
  readonly within: Duration;
  /** Default "inner". In the others, the side of an event that found no match is null. */
  readonly type?: Type;
  readonly version?: number;
  /** Runs once on each waiting event that has a lower version. */
  migrate?(stored: unknown, fromVersion: number, side: "left" | "right"): Event;
}

type Joined<K, Left, Right, Type> = WithLate<K, JoinRow<K, Left, Right, Type>, Left | Right>;

export interface JoinRow<K, Left, Right, Type> {
  key: K;
  left: Type extends "full" ? Left | null : Left;
  right: Type extends "inner" ? Right : Right | null;
}

type GivenOptions = StepOptions & { readonly type?: string };

export function joinSteps(from: Upstream): object {
  return {
    join: (name: string, other: unknown, options: GivenOptions) =>
      from.stateful(name, (where) => joinStep(options, where), from.upstreamOf(other, name)),
  };
}

function joinStep(options: GivenOptions, where: string): Step {
  checkOptionNames(options, ["within", "type", ...VERSIONED], where);
  const type = checkChoice(options.type, ["inner", "left", "full"], `${where}, type`);
  const definition = join(withinMs(options, where), type);
  return { definition, shape: APPEND_ONLY, ...versionOf(options, where) };
}
