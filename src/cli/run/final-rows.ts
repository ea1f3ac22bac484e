// `--final`: the console's changing results are kept as they stand, and printed at the end.
import { messageOf } from "../../errors.js";
import type { Transform } from "../../operators/stateless/transform.js";
import { makersOf } from "../../pipeline/ledgers.js";
import { type Node, nodesOfKind, type SinkNode } from "../../pipeline/nodes.js";
import type { Plan } from "../../pipeline/plan.js";
import { planFrom } from "../../pipeline/planner.js";
import {
  type BatchInfo,
  kindOf,
  type RowIdentity,
  type Sink,
  type SinkRow,
  type StreamShape,
} from "../../ports/sink.js";
import { keyIdOf } from "../../values/key.js";
import { toPlainJson } from "../../values/plain-json.js";
import { invalidUse } from "../input-files.js";
import { inFinalOrder, type PlacedLine } from "./final-order.js";
import type { RowOutput } from "./sinks.js";

const LINES_PER_WRITE = 1000;

/** Rows are replaced a group at a time. One with no lines is gone. */
type Groups = [name: string, lines: PlacedLine[]][];

export class FinalRows {
  /** The plan to run in place of the one that was given. */
  readonly plan: Plan;
  readonly #groupsBySink = new Map<string, Map<string, PlacedLine[]>>();

  constructor(plan: Plan) {
    const sinks = nodesOfKind(plan.nodes, "sink").filter(
      ({ sink, shape }) => kindOf(sink) === "console" && shape.emit !== "append",
    );
    const nodes = plan.nodes.map((node) => {
      const sink = sinks.find((candidate) => candidate === node);
      return sink ? { ...sink, sink: this.#keeperFor(sink) } : node;
    });
    const updated = sinks.filter(({ shape }) => shape.emit === "update").flatMap(makersOf);
    const after = ({ name }: Node): Transform | undefined =>
      updated.some((maker) => maker.name === name) ? this.#forgettingReplaced() : undefined;
    this.plan = planFrom({ ...plan, nodes }, [{ kind: "final", after }]);
  }

  /** One sink after another. Gives the number of rows of each. */
  async print(output: RowOutput): Promise<Map<string, number>> {
    const counts = new Map<string, number>();
    for (const [sink, groups] of this.#groupsBySink) {
      const lines = inFinalOrder([...groups.values()].flat());
      counts.set(sink, lines.length);
      for (let from = 0; from < lines.length; from += LINES_PER_WRITE) {
        await output.write(`${lines.slice(from, from + LINES_PER_WRITE).join("\n")}\n`);
      }
    }
    return counts;
  }

  #keeperFor({ name, shape }: SinkNode): Sink<unknown, Groups> {
    if (shape.emit === "update" && !shape.keyed) {
      throw invalidUse(
        `--final: the rows of sink "${name}" come from mapBatch, so nothing says which of them ` +
          "replace others. Use map or mapAsync, or leave out --final.",
      );
    }
    const kept = new Map<string, PlacedLine[]>();
    this.#groupsBySink.set(name, kept);
    return {
      name,
      takesDeletes: true,
      takesEmptyResults: true,
      open: () => ({
        prepare(rows, batch) {
          const groups = new Map<string, PlacedLine[]>();
          if (shape.emit === "complete") groups.set(shardOf(batch), []);
          for (const row of rows) {
            const group = groupOf(row, shape, batch);
            if (!groups.has(group)) groups.set(group, []);
            try {
              if (!row.isDelete) groups.get(group)?.push(placedLineOf(row));
            } catch (error) {
              batch.refuse(row, messageOf(error));
            }
          }
          return [...groups];
        },
        write(groups) {
          for (const [group, lines] of groups) {
            if (lines.length > 0) kept.set(group, lines);
            else kept.delete(group);
          }
          return Promise.resolve();
        },
      }),
    };
  }

  /**
   * Under "update", a sink never hears of a result that a filter has stopped passing. So this runs
   * straight after the step, and drops whatever was made of each result's earlier version.
   */
  #forgettingReplaced(): Transform {
    const versions = new Map<string, string>();
    return (flow) => {
      for (const item of flow.items) {
        const identity = item.identity as RowIdentity;
        const result = resultOf(identity);
        const before = versions.get(result);
        if (before) for (const groups of this.#groupsBySink.values()) groups.delete(before);
        versions.set(result, versionOf(item.uid, identity));
      }
      return flow;
    };
  }
}

/** Names the rows that replace earlier ones, or are replaced, all at once. */
function groupOf(row: SinkRow<unknown>, { emit }: StreamShape, batch: BatchInfo): string {
  if (emit === "complete") return shardOf(batch);
  const identity = row.identity as RowIdentity;
  if (emit === "update") return versionOf(row.uid, identity);
  return JSON.stringify([identity.branch, resultOf(identity)]);
}

function shardOf({ stage, partition }: BatchInfo): string {
  return `${stage}/${partition}`;
}

function resultOf({ windowStartMs, windowEndMs, key }: RowIdentity): string {
  return `${windowStartMs} ${windowEndMs} ${keyIdOf(key)}`;
}

/** A row's uid is its result's and then its branch. A batch that is tried again reuses uids. */
function versionOf(uid: string, identity: RowIdentity): string {
  return `${uid.slice(0, uid.length - identity.branch.length)} ${resultOf(identity)}`;
}

function placedLineOf({ value, identity }: SinkRow<unknown>): PlacedLine {
  const { windowStartMs = 0, windowEndMs = 0, key = null, branch = "" } = identity ?? {};
  return [windowStartMs, windowEndMs, keyIdOf(key), branch, toPlainJson(value)];
}
