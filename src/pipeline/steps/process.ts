import type { AnyHandlers, ProcessHandlers } from "../../operators/process/key-context.js";
import { processKeys } from "../../operators/process/process.js";
import { checkOptionNames, checkSyncFunction } from "../../options/checks.js";
import { durationMs } from "../../options/duration.js";
import { APPEND_ONLY } from "../nodes.js";
import type { KeyedStream } from "../streams.js";
import { type StepOptions, VERSIONED, type Versioned, versionOf } from "./step-options.js";
import type { Step, Upstream } from "./upstream.js";

export interface ProcessSteps<K, T> {
  /** Your own state and timers, per key. */
  process<State = undefined, FromEvent = never, FromTimer = never>(
    name: string,
    handlers: ProcessHandlers<K, T, State, FromEvent, FromTimer> & Versioned<NoInfer<State>>,
  ): KeyedStream<K, FromEvent | FromTimer>;
}

export function processSteps(from: Upstream): object {
  return {
    process: (name: string, handlers: StepOptions) =>
      from.stateful(name, (where) => processStep(handlers, where)),
  };
}

function processStep(options: StepOptions, where: string): Step {
  checkOptionNames(options, ["initial", "onEvent", "onTimer", "ttl", ...VERSIONED], where);
  const handlers = options as AnyHandlers;
  for (const name of ["onEvent", "onTimer", "initial"] as const) {
    if (name === "onEvent" || handlers[name] !== undefined) {
      checkSyncFunction(Reflect.get(handlers, name), `${where}, ${name}`);
    }
  }
  const { ttl } = handlers;
  const ttlMs = ttl === undefined ? Infinity : durationMs(ttl, `${where}, ttl`, 1);
  const definition = processKeys(handlers, ttlMs);
  return { definition, shape: APPEND_ONLY, takesUpdates: true, ...versionOf(options, where) };
}
