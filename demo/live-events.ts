// Made-up traffic for the examples in functions/, dated now. The flights' routes and delays are real.
import type { Flight } from "../functions/flight.js";

export interface LiveEvent {
  readonly hub: string;
  readonly partitionKey: string;
  readonly body: unknown;
}

const DEVICES = 12;
const PAGES = ["/", "/search", "/product", "/reviews", "/cart", "/checkout"];
/** A device is silent for the second half of this, which is long enough to raise the alarm. */
const OUTAGE_CYCLE_MS = 30 * 60_000;

const below = (limit: number): number => Math.floor(Math.random() * limit);

export class LiveEvents {
  #nextFlight = 0;
  #unpaid: { readonly orderId: string; readonly cents: number; readonly dueAtMs: number }[] = [];

  constructor(private readonly flights: readonly Flight[]) {}

  /** About one second's worth. */
  next(nowMs: number): LiveEvent[] {
    const time = new Date(nowMs).toISOString();
    return [
      ...this.#flights(time),
      ...readings(nowMs, time),
      ...this.#ordersAndPayments(nowMs, time),
      ...clicks(nowMs, time),
    ];
  }

  *#flights(date: string): Generator<LiveEvent> {
    for (let left = 5 + below(10); left > 0; left--) {
      const flight = this.flights[this.#nextFlight++ % this.flights.length] as Flight;
      const event = { partitionKey: flight.origin, body: { ...flight, date } };
      yield { hub: "flights", ...event };
      yield { hub: "arrivals", ...event };
    }
  }

  *#ordersAndPayments(nowMs: number, time: string): Generator<LiveEvent> {
    for (let index = below(4); index > 0; index--) {
      const [id, cents] = [`order-${nowMs.toString(36)}-${index}`, 500 + below(20_000)];
      yield { hub: "orders", partitionKey: id, body: { id, placedAt: time, cents } };
      // One order in ten is never paid.
      if (below(10) > 0) this.#unpaid.push({ orderId: id, cents, dueAtMs: nowMs + below(20_000) });
    }
    for (const { orderId, cents } of this.#unpaid.filter(({ dueAtMs }) => dueAtMs <= nowMs)) {
      yield { hub: "payments", partitionKey: orderId, body: { orderId, paidAt: time, cents } };
    }
    this.#unpaid = this.#unpaid.filter(({ dueAtMs }) => dueAtMs > nowMs);
  }
}

function* readings(nowMs: number, time: string): Generator<LiveEvent> {
  const hasOutage = nowMs % OUTAGE_CYCLE_MS > OUTAGE_CYCLE_MS / 2;
  for (let device = hasOutage ? 1 : 0; device < DEVICES; device++) {
    const deviceId = `sensor-${device}`;
    const drift = 3 * Math.sin(nowMs / 600_000 + device);
    const celsius = Math.round((20 + drift + Math.random()) * 10) / 10;
    yield { hub: "telemetry", partitionKey: deviceId, body: { deviceId, time, celsius } };
  }
}

function* clicks(nowMs: number, time: string): Generator<LiveEvent> {
  for (let left = 2 + below(8); left > 0; left--) {
    // A new visitor comes every ten seconds, and stays for five minutes.
    const userId = `user-${(Math.floor(nowMs / 10_000) - below(30)).toString(36)}`;
    const page = PAGES[below(1 + below(PAGES.length))];
    yield { hub: "clicks", partitionKey: userId, body: { userId, time, page } };
  }
}
