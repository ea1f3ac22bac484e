import { aggregator, count, sum } from "../../src/operators/aggregates/index.js";
import type { KeyedStream, Stream } from "../../src/pipeline/streams.js";
import type { Sink } from "../../src/ports/sink.js";
import { Decimal } from "../../src/values/decimal.js";
import type { Surroundings } from "./pipelines.js";
import type { Feed } from "./scenario.js";
import { type Change, type GroupRow, migratedReading, type Reading } from "./workload.js";

/** Each key's newest event is a row. The rows that are not hidden are counted by their groups. */
export function groupsOf(
  events: KeyedStream<string, Reading>,
  { hasDecimals, canRetract }: Feed,
  code: number,
  die: () => void,
): Stream<object> {
  const ids = aggregator({
    initial: (): string[] => [],
    add(all: string[], { id, isPoison, kills }: Reading) {
      all.push(id);
      if (isPoison) throw new Error("poison");
      if (kills === "step") die();
      return all;
    },
    merge: (earlier: string[], later: string[]) => earlier.concat(later),
  });
  const rows = events
    .latest("rows", {
      isDelete: (event) => event.isDelete,
      version: code,
      migrate: migratedReading,
    })
    .filter((row) => !row.isHidden)
    .map((row) => ({ ...row, worth: hasDecimals ? Decimal.from(`${row.amount}.00`) : row.amount }))
    .keyBy((row) => row.group as string);
  const totals = { count: count(), total: sum((row: { worth: unknown }) => row.worth as number) };
  return rows
    .aggregate("groups", canRetract ? totals : { ...totals, ids })
    .map(({ key, count, total, ...rest }) => ({
      ...{ key, count, total: Number(String(total)) },
      ...("ids" in rest && { ids: String(rest.ids) }),
    }));
}

/** As a user would write it. It hands each batch to a service that takes none twice. */
export function ownSink({ post }: Surroundings): Sink<GroupRow, { changes: Change[] }> {
  return {
    name: "own",
    takesDeletes: true,
    open: () => ({
      prepare: (rows) => ({
        changes: rows.map(({ identity, isDelete = false, value, previous }) => ({
          ...{ id: String(identity?.key), isDelete, value },
          previous: previous?.value ?? null,
        })),
      }),
      write: ({ changes }, batch) => post(batch, changes),
    }),
  };
}
