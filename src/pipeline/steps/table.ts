import { invalidPipeline } from "../../errors.js";
import { asOfJoin } from "../../operators/changes/as-of-join.js";
import { deleteTestOf, type IsDelete, latest } from "../../operators/changes/latest.js";
import type { AnyCallback } from "../../operators/stateless/transform.js";
import { checkChoice, checkOptionNames, checkSyncFunction } from "../../options/checks.js";
import type { EventMetadata } from "../../values/metadata.js";
import { APPEND_ONLY, CHANGES, type Node } from "../nodes.js";
import type { KeyedStream, WithLate } from "../streams.js";
import { type StepOptions, VERSIONED, type Versioned, versionOf } from "./step-options.js";
import type { Step, Upstream } from "./upstream.js";

export interface TableSteps<K, T> {
  /** A changing table of each key's newest event, by event time. */
  latest(name: string, options?: LatestOptions<T>): Table<K, T>;
  /** Gives each event the row that its key had at the event's time. */
  joinAsOf<Row, Type extends "left" | "inner" = "left", TableKey extends K | null = K>(
    name: string,
    table: Table<TableKey, Row>,
    options?: AsOfOptions<Type, T | NoInfer<Row>>,
  ): WithLate<K, { key: K; event: T; row: Type extends "inner" ? Row : Row | null }, T | Row>;
}

declare const madeByLatest: unique symbol;

/** What `latest` gives. */
export interface Table<K, T> extends KeyedStream<K, T> {
  readonly [madeByLatest]: true;
}

export interface LatestOptions<T> extends Versioned<T> {
  /** Whether this event removes its key's row. A change feed's own deletes need no test. */
  isDelete?(event: T, metadata: EventMetadata): unknown;
}

export interface AsOfOptions<Type, Stored> {
  /** Default "left", where an event with no row has null. "inner" drops such an event. */
  readonly type?: Type;
  readonly version?: number;
  /** Runs once on each waiting event, and each kept row, that has a lower version. */
  migrate?(stored: unknown, fromVersion: number, side: "event" | "row"): Stored;
}

type GivenOptions = StepOptions & { readonly isDelete?: AnyCallback; readonly type?: string };

/** `latest` passes on only the newest version in a batch, so `joinAsOf` reads what that reads. */
const feeds = new WeakMap<Node, { readonly versions: Upstream; readonly isDelete: IsDelete }>();

export function tableSteps(from: Upstream): object {
  return {
    latest(name: string, options: GivenOptions = {}) {
      const table = from.stateful(name, (where) => latestStep(from.node, options, where));
      const feed = { versions: from, isDelete: deleteTestOf(options.isDelete) };
      feeds.set(from.upstreamOf(table, name).node, feed);
      return table;
    },
    joinAsOf(name: string, table: unknown, options: GivenOptions = {}) {
      const { node } = from.upstreamOf(table, name);
      const feed = feeds.get(node);
      if (feed === undefined) {
        const remedy = "Put any map or filter before latest, or after this step.";
        throw invalidPipeline(
          from.graph.at(name),
          `its table must come straight from latest. ${remedy}`,
        );
      }
      from.graph.mayEndAt(node);
      return from.stateful(name, (where) => asOfStep(feed.isDelete, options, where), feed.versions);
    },
  };
}

function latestStep(input: Node, options: GivenOptions, where: string): Step {
  checkOptionNames(options, ["isDelete", ...VERSIONED], where);
  const { isDelete } = options;
  if (isDelete !== undefined) checkSyncFunction(isDelete, `${where}, isDelete`);
  const loser = isDelete ? undefined : stepThatLosesDeletes(input);
  if (loser) {
    throw invalidPipeline(
      where,
      `"${loser.name}" makes rows of its own, which do not say if the change feed deleted them. ` +
        "Copy metadata.isDelete into a field before that step, and give latest an isDelete.",
    );
  }
  const definition = latest(deleteTestOf(isDelete));
  return { definition, shape: CHANGES, takesUpdates: true, ...versionOf(options, where) };
}

/** A step between a change feed and this node whose rows are not tied to one event each. */
function stepThatLosesDeletes(node: Node): Node | undefined {
  const hasFeed = (from: Node): boolean =>
    from.kind === "source"
      ? from.source.readBody.options.format === "debezium"
      : from.inputs.some(hasFeed);
  const makesRows =
    node.kind === "stateful"
      ? ["process", "join"].includes(node.definition.layout)
      : node.kind === "transform" && node.name.startsWith("mapBatch#");
  if (makesRows && hasFeed(node)) return node;
  return node.inputs.map(stepThatLosesDeletes).find((found) => found !== undefined);
}

function asOfStep(isDelete: IsDelete, options: GivenOptions, where: string): Step {
  checkOptionNames(options, ["type", ...VERSIONED], where);
  const type = checkChoice(options.type, ["left", "inner"], `${where}, type`);
  return {
    definition: asOfJoin({ type, isDelete }),
    shape: APPEND_ONLY,
    ...versionOf(options, where),
  };
}
