import { invalidPipeline, messageOf } from "../errors.js";
import type { AggregateDefinition, UserAggregate } from "../operators/aggregates/aggregate.js";
import { dedupe } from "../operators/stateful/dedupe.js";
import { fixedWindowAggregate } from "../operators/stateful/fixed-window.js";
import { join } from "../operators/stateful/join.js";
import type { Migrate } from "../operators/runtime/operator.js";
import { processKeys } from "../operators/process/process.js";
import type { AnyHandlers } from "../operators/process/key-context.js";
import { type Columns, foldColumns } from "../operators/stateful/reducer.js";
import { runningAggregate } from "../operators/stateful/running-aggregate.js";
import { sessionAggregate } from "../operators/stateful/session-window.js";
import type { Windows } from "../operators/windows/window.js";
import type { StreamShape } from "../ports/sink.js";
import { type Duration, durationMs } from "../options/duration.js";
import { copyValue } from "../values/storable.js";
import { checkChoice, checkCount, checkOptionNames, checkSyncFunction } from "../options/checks.js";
import { APPEND_ONLY, type StatefulNode } from "./nodes.js";

/** Checks what users pass to the stateful steps, and picks the operator for each. */

export interface Step extends Pick<StatefulNode, "definition" | "shape" | "version" | "migrate"> {
  /** Whether it makes sense after a step that emits a row again when it changes. */
  readonly takesUpdates?: boolean;
}

export interface StepOptions {
  readonly emit?: string;
  readonly type?: string;
  readonly within?: Duration;
  readonly version?: number;
  readonly migrate?: Migrate;
}

const VERSIONED = ["version", "migrate"];
const ROW_FIELDS = ["key", "windowStart", "windowEnd", "__proto__"];

export function aggregateStep(aggregates: unknown, options: StepOptions, where: string): Step {
  return runningStep("aggregate", columnsOf(aggregates, where), options, where);
}

export function foldStep(
  initial: unknown,
  step: unknown,
  options: StepOptions,
  where: string,
): Step {
  const add = checkSyncFunction(step, where) as UserAggregate<unknown, unknown>["add"];
  let start: unknown;
  try {
    start = copyValue(initial, "its initial value");
  } catch (error) {
    throw invalidPipeline(where, messageOf(error));
  }
  return runningStep("fold", foldColumns(start, add), options, where);
}

function runningStep(
  kind: "aggregate" | "fold",
  columns: Columns,
  options: StepOptions,
  where: string,
): Step {
  checkOptionNames(options, ["emit", ...VERSIONED], where);
  if (options.emit === "append") {
    throw invalidPipeline(where, 'without a window no row is ever final. Use emit: "update".');
  }
  const emit = checkChoice(options.emit, ["update", "complete"], `${where}, emit`);
  return {
    definition: runningAggregate(kind, columns, emit),
    shape: { emit, keyed: true, rowsCanVanish: false },
    ...versionOf(options, where),
  };
}

export function windowStep(
  windows: Windows,
  aggregates: unknown,
  options: StepOptions,
  where: string,
): Step {
  checkOptionNames(options, ["emit", ...VERSIONED], where);
  const emit = checkChoice(options.emit, ["append", "update", "complete"], `${where}, emit`);
  const columns = columnsOf(aggregates, where);
  const shape = { emit, keyed: true, rowsCanVanish: false };
  const versioned = versionOf(options, where);
  if (windows?.kind === "fixed") {
    return { definition: fixedWindowAggregate(windows, columns, emit), shape, ...versioned };
  }
  if (windows?.kind !== "session") {
    throw invalidPipeline(where, "window() takes tumbling(), hopping() or session().");
  }
  if (emit === "update") {
    throw invalidPipeline(
      where,
      'sessions merge, which would leave stale rows behind. Use emit: "append" or "complete".',
    );
  }
  const unmergeable = columns.find(([, column]) => "user" in column && !column.user.merge);
  if (unmergeable) {
    throw invalidPipeline(where, `sessions merge, so "${unmergeable[0]}" needs a merge function.`);
  }
  return {
    definition: sessionAggregate(windows, columns, emit),
    shape: { ...shape, rowsCanVanish: emit === "complete" },
    ...versioned,
  };
}

export function dedupeStep(input: StreamShape, options: StepOptions, where: string): Step {
  checkOptionNames(options, ["within"], where);
  if (input.emit === "complete") {
    throw invalidPipeline(
      where,
      'its input repeats old rows in every batch, which would be late. Use emit: "update".',
    );
  }
  const definition = dedupe(withinMs(options, where));
  return { definition, shape: APPEND_ONLY, takesUpdates: true, ...versionOf(options, where) };
}

export function joinStep(options: StepOptions, where: string): Step {
  checkOptionNames(options, ["within", "type", ...VERSIONED], where);
  const type = checkChoice(options.type, ["inner", "left", "full"], `${where}, type`);
  const definition = join(withinMs(options, where), type);
  return { definition, shape: APPEND_ONLY, ...versionOf(options, where) };
}

export function processStep(options: StepOptions, where: string): Step {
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

function withinMs({ within }: StepOptions, where: string): number {
  if (within !== undefined) return durationMs(within, `${where}, within`);
  throw invalidPipeline(where, 'give a bound such as { within: "1h" }, or its state never ends.');
}

function versionOf(options: StepOptions, where: string): Pick<Step, "version" | "migrate"> {
  const { version = 1, migrate } = options;
  return {
    version: checkCount(version, 1, 1e9, `${where}, version`),
    migrate: migrate && checkSyncFunction(migrate, `${where}, migrate`),
  };
}

function columnsOf(aggregates: unknown, where: string): Columns {
  const isRecord = typeof aggregates === "object" && !Array.isArray(aggregates);
  const entries = isRecord ? Object.entries(aggregates ?? {}) : [];
  if (entries.length === 0) {
    throw invalidPipeline(where, "give one or more aggregates, as in { events: count() }.");
  }
  return entries.map(([name, aggregate]) => {
    const column = (aggregate as { definition?: AggregateDefinition } | undefined)?.definition;
    if (ROW_FIELDS.includes(name)) {
      throw invalidPipeline(where, `rows cannot have an aggregate named "${name}". Rename it.`);
    }
    if (column === undefined) {
      throw invalidPipeline(where, `"${name}" is not made by count(), sum(...) or the like.`);
    }
    if ("user" in column) {
      const given = (["merge", "result"] as const).filter(
        (part) => column.user[part] !== undefined,
      );
      for (const part of ["initial", "add", ...given]) {
        checkSyncFunction(Reflect.get(column.user, part), `${where}, ${name}.${part}`);
      }
    }
    return [name, column] as const;
  });
}
