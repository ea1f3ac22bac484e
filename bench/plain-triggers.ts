import { odata, type TableClient, type TransactionAction } from "@azure/data-tables";
import { mapConcurrently } from "../src/async/concurrency.js";
import type { Flight } from "../functions/flight.js";

/** The main job as people write it by hand. Both versions count twice after a crash. */

export type Handler = (table: TableClient, bodies: readonly Buffer[]) => Promise<void>;

export interface Sums {
  flights: number;
  total: number;
}

/** By hour, then by origin. */
function sumsOf(bodies: readonly Buffer[]): Map<string, Map<string, Sums>> {
  const hours = new Map<string, Map<string, Sums>>();
  for (const body of bodies) {
    const { date, origin, delay } = JSON.parse(body.toString()) as Flight;
    const hour = `${date.slice(0, 13)}:00:00Z`;
    const origins = hours.get(hour) ?? new Map<string, Sums>();
    const { flights, total } = origins.get(origin) ?? { flights: 0, total: 0 };
    hours.set(hour, origins.set(origin, { flights: flights + 1, total: total + delay }));
  }
  return hours;
}

const plus = (a: Sums, b: Sums | undefined): Sums => ({
  flights: a.flights + (b?.flights ?? 0),
  total: a.total + (b?.total ?? 0),
});

export const rowByRow: Handler = async (table, bodies) => {
  for (const [partitionKey, origins] of sumsOf(bodies)) {
    for (const [rowKey, sums] of origins) {
      const stored = await table.getEntity<Sums>(partitionKey, rowKey).catch((error: unknown) => {
        if ((error as { statusCode?: number }).statusCode !== 404) throw error;
        return undefined;
      });
      await table.upsertEntity({ partitionKey, rowKey, ...plus(sums, stored) }, "Replace");
    }
  }
};

export const inTransactions: Handler = async (table, bodies) => {
  await mapConcurrently([...sumsOf(bodies)], 8, async ([partitionKey, origins]) => {
    const stored = new Map<string | undefined, Sums>();
    const queryOptions = { filter: odata`PartitionKey eq ${partitionKey}` };
    for await (const row of table.listEntities<Sums>({ queryOptions })) stored.set(row.rowKey, row);
    const actions = [...origins].map(([rowKey, sums]): TransactionAction => [
      "upsert",
      { partitionKey, rowKey, ...plus(sums, stored.get(rowKey)) },
      "Replace",
    ]);
    while (actions.length > 0) await table.submitTransaction(actions.splice(0, 100));
  });
};
