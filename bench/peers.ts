import * as d2 from "@electric-sql/d2ts";
import * as rx from "rxjs";
import type { Flight } from "../functions/flight.js";
import { HOUR_MS, type HourlyRow } from "./flights-job.js";
import type { Batches } from "./batches.js";

/** The same job in memory, with no durability, and no encoding of its rows. */

const parse = (body: Buffer): Flight => JSON.parse(body.toString()) as Flight;
const hourOf = (flight: Flight): number => Math.floor(Date.parse(flight.date) / HOUR_MS) * HOUR_MS;

export function handWritten(batches: Batches): HourlyRow[] {
  const rows: HourlyRow[] = [];
  const open = new Map<string, { flights: number; total: number }>();
  let windowStart = NaN;
  const close = (): void => {
    for (const [key, { flights, total }] of open) {
      rows.push({ key, windowStart, flights, delay: total / flights });
    }
    open.clear();
  };
  for (const bodies of batches) {
    for (const body of bodies) {
      const flight = parse(body);
      const hour = hourOf(flight);
      if (hour !== windowStart) close();
      windowStart = hour;
      let sums = open.get(flight.origin);
      if (sums === undefined) open.set(flight.origin, (sums = { flights: 0, total: 0 }));
      sums.flights++;
      sums.total += flight.delay;
    }
  }
  close();
  return rows;
}

export function withRxjs(batches: Batches): Promise<HourlyRow[]> {
  const rowsOf = (hour: rx.GroupedObservable<number, Flight>): rx.Observable<HourlyRow> =>
    hour.pipe(
      rx.groupBy((flight) => flight.origin),
      rx.mergeMap((origin) =>
        origin.pipe(
          rx.reduce((s, f) => ({ n: s.n + 1, total: s.total + f.delay }), { n: 0, total: 0 }),
          rx.map(({ n, total }) => ({
            key: origin.key,
            windowStart: hour.key,
            flights: n,
            delay: total / n,
          })),
        ),
      ),
    );
  // An hour's group ends when the next begins, as its window would.
  const nextHour = new rx.Subject<void>();
  return rx.lastValueFrom(
    rx.from(batches).pipe(
      rx.mergeAll(),
      rx.map(parse),
      rx.groupBy(hourOf, { duration: () => nextHour.pipe(rx.skip(1)) }),
      rx.tap(() => nextHour.next()),
      rx.mergeMap(rowsOf),
      rx.toArray(),
    ),
  );
}

export function withD2ts(batches: Batches): HourlyRow[] {
  const { count, avg } = d2.groupByOperators;
  const rows = new Map<string, HourlyRow>();
  const graph = new d2.D2({ initialFrontier: 0 });
  const input = graph.newInput<Flight>();
  input.pipe(
    d2.groupBy((flight: Flight) => ({ key: flight.origin, windowStart: hourOf(flight) }), {
      flights: count<Flight>(),
      delay: avg((flight: Flight) => flight.delay),
    }),
    d2.output((message) => {
      if (message.type !== d2.MessageType.DATA) return;
      for (const [[id, row], change] of message.data.collection.getInner()) {
        if (change > 0) rows.set(id, row);
      }
    }),
  );
  graph.finalize();
  let version = 0;
  for (const batch of batches) {
    input.sendData(
      version,
      new d2.MultiSet(batch.map((body): [Flight, number] => [parse(body), 1])),
    );
    input.sendFrontier(++version);
    graph.run();
  }
  return [...rows.values()];
}
