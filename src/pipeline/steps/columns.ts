import { invalidPipeline } from "../../errors.js";
import type { Aggregate, AggregateDefinition } from "../../operators/aggregates/aggregate.js";
import type { Columns } from "../../operators/stateful/reducer.js";
import { checkSyncFunction } from "../../options/checks.js";

export type Aggregates<T> = Readonly<Record<string, Aggregate<T, unknown>>>;

export type Results<A> = { [N in keyof A]: A[N] extends Aggregate<never, infer R> ? R : never };
export type Row<Fields> = { -readonly [N in keyof Fields]: Fields[N] } & {};

/** `migrate` gets and returns accumulators by column. A column that it leaves out starts empty. */
export interface AggregateOptions<Emit> {
  readonly emit?: Emit;
  readonly version?: number;
  migrate?(stored: Record<string, unknown>, fromVersion: number): Record<string, unknown>;
}

const ROW_FIELDS = ["key", "windowStart", "windowEnd"];

/** Checks a step's aggregates. None may have the name of one of the row's own fields. */
export function columnsOf(aggregates: unknown, where: string, rowFields = ROW_FIELDS): Columns {
  const isRecord = typeof aggregates === "object" && !Array.isArray(aggregates);
  const entries = isRecord ? Object.entries(aggregates ?? {}) : [];
  if (entries.length === 0) {
    throw invalidPipeline(where, "give one or more aggregates, as in { events: count() }.");
  }
  return entries.map(([name, aggregate]) => {
    const column = (aggregate as { definition?: AggregateDefinition } | undefined)?.definition;
    if (rowFields.includes(name) || name === "__proto__") {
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
