// On a `changes` stream these take the place of the usual methods of the same names.
import { invalidPipeline } from "../../errors.js";
import {
  changingAggregate,
  type ChangingAggregateOptions,
} from "../../operators/changes/changing-aggregate.js";
import { changingJoin, type ChangingJoinOptions } from "../../operators/changes/changing-join.js";
import type { KeyedItem } from "../../operators/runtime/operator.js";
import type { Windows } from "../../operators/windows/window.js";
import { checkChoice, checkOptionNames, checkSyncFunction } from "../../options/checks.js";
import { keyOf } from "../../values/key.js";
import { settles } from "../ledgers.js";
import { CHANGES } from "../nodes.js";
import { columnsOf } from "./columns.js";
import { type StepOptions, VERSIONED, versionOf } from "./step-options.js";
import type { Step, Upstream } from "./upstream.js";

type JoinOptions = StepOptions & Partial<ChangingJoinOptions> & { readonly between?: unknown };

export function stepsOfChanges(from: Upstream): object {
  if (from.node.shape.emit !== "changes") return {};
  return {
    aggregate: (name: string, aggregates: unknown, options: StepOptions = {}) =>
      from.stateful(name, (where) => {
        const emit = emitOf(options, ["changes"], where);
        return aggregateStep(from, aggregates, { emit, keepsEmpty: !from.isKeyed }, where);
      }),
    window: (given: Windows) => ({
      aggregate: (name: string, aggregates: unknown, options: StepOptions = {}) =>
        from.stateful(name, (where) => {
          const emit = emitOf(options, ["append", "changes"], where);
          const windows = windowsOf(from, given, where);
          return aggregateStep(from, aggregates, { emit, windows, keepsEmpty: false }, where);
        }),
    }),
    join(name: string, stream: unknown, options: JoinOptions = {}) {
      const other = from.upstreamOf(stream, name);
      return from.stateful(name, (where) => joinStep(other, options, where), other);
    },
  };
}

function emitOf<const Emit extends string>(
  options: StepOptions,
  emits: readonly [Emit, ...Emit[]],
  where: string,
): Emit {
  if (VERSIONED.some((name) => name in Object(options))) {
    throw invalidPipeline(
      where,
      "an aggregate of changes keeps only what each row added, so no migration could work out " +
        "new columns. Give the step a new name instead.",
    );
  }
  checkOptionNames(options, ["emit"], where);
  return checkChoice(options.emit, emits, `${where}, emit (its input is changes)`);
}

function aggregateStep(
  from: Upstream,
  aggregates: unknown,
  options: Omit<ChangingAggregateOptions, "columns" | "settles">,
  where: string,
): Step {
  const columns = columnsOf(aggregates, where);
  const [unmergeable] = columns.find(([, column]) => "user" in column && !column.user.merge) ?? [];
  if (unmergeable !== undefined) {
    throw invalidPipeline(
      where,
      `its input's rows can leave, so "${unmergeable}" needs a merge function.`,
    );
  }
  return {
    definition: changingAggregate({ ...options, columns, settles: settles(from.node) }),
    shape: { ...CHANGES, emit: options.emit },
    takesChanges: true,
    takesNoKey: true,
    ...versionOf({}, where),
  };
}

function windowsOf(
  from: Upstream,
  windows: Windows,
  where: string,
): ChangingAggregateOptions["windows"] {
  if (windows?.kind !== "fixed") {
    throw invalidPipeline(where, "on changes, window() takes only tumbling() or hopping().");
  }
  if (!settles(from.node)) {
    throw invalidPipeline(
      where,
      "its input's rows can change at any time, so no window could ever close. Put the period " +
        "in the key, as in keyBy((row) => row.day), and aggregate without a window.",
    );
  }
  const spansOf = ({ keyId, timeMs }: KeyedItem) =>
    (windows.scheduleOf?.(keyOf(keyId)) ?? windows).spansAt(timeMs);
  return { description: windows.description, spansOf };
}

function joinStep(other: Upstream, options: JoinOptions, where: string): Step {
  if (other.node.shape.emit !== "changes") {
    throw invalidPipeline(
      where,
      "one side changes and the other does not. Make both change, with latest or " +
        'emit: "changes"; or give each event its row with events.joinAsOf(name, table).',
    );
  }
  if ((options?.within ?? options?.between ?? options?.lateness) !== undefined) {
    throw invalidPipeline(
      where,
      "changing rows pair for as long as both exist. Leave out within, between and lateness.",
    );
  }
  checkOptionNames(options, ["emit", "type", "where", ...VERSIONED], where);
  checkChoice(options.emit, ["changes"], `${where}, emit`);
  const type = checkChoice(options.type, ["inner", "left", "right", "full"], `${where}, type`);
  if (options.where !== undefined) checkSyncFunction(options.where, `${where}, where`);
  const definition = changingJoin({ type, where: options.where });
  return { definition, shape: CHANGES, takesChanges: true, ...versionOf(options, where) };
}
