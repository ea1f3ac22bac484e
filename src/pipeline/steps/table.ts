import { deleteTestOf, latest } from "../../operators/changes/latest.js";
import type { AnyCallback } from "../../operators/stateless/transform.js";
import { checkOptionNames, checkSyncFunction } from "../../options/checks.js";
import { CHANGES } from "../nodes.js";
import type { Callback, KeyedStream } from "../streams.js";
import { type StepOptions, VERSIONED, type Versioned, versionOf } from "./step-options.js";
import type { Step, Upstream } from "./upstream.js";

export interface TableSteps<K, T> {
  /** A changing table of each key's newest event, by event time. */
  latest(name: string, options?: LatestOptions<T>): KeyedStream<K, T>;
}

export interface LatestOptions<T> extends Versioned<T> {
  /** Whether this event removes its key's row. A change feed's own deletes need no test. */
  isDelete?(...given: Parameters<Callback<T, unknown>>): unknown;
}

type GivenOptions = StepOptions & { readonly isDelete?: AnyCallback };

export function tableSteps(from: Upstream): object {
  return {
    latest: (name: string, options: GivenOptions = {}) =>
      from.stateful(name, (where) => latestStep(options, where)),
  };
}

function latestStep(options: GivenOptions, where: string): Step {
  checkOptionNames(options, ["isDelete", ...VERSIONED], where);
  const { isDelete } = options;
  if (isDelete !== undefined) checkSyncFunction(isDelete, `${where}, isDelete`);
  const definition = latest(deleteTestOf(isDelete));
  return { definition, shape: CHANGES, takesUpdates: true, ...versionOf(options, where) };
}
