import type { Count } from "../../coverage.js";
import { SESSION_GAP_MS } from "../../workload.js";
import { type Fates, idsIn, miscounted, type Taken } from "../fates.js";
import type { Row } from "../sink-checker.js";
import { type Fired, NO_FATE, type Reach, type ShapeChecker } from "./shape-checker.js";

interface Session {
  readonly key: string;
  readonly startMs: number;
  readonly endMs: number;
}

/** A session has no gap inside it, and a gap on each side. */
export class SessionChecker implements ShapeChecker {
  readonly #closed: Session[] = [];

  constructor(
    private readonly fates: Fates,
    private readonly count: Count,
  ) {}

  row(row: Row): Fired {
    const ids = idsIn(row);
    const events = ids.map((id) => this.fates.counted(id));
    const session = {
      key: String(row.key),
      startMs: Number(row.startMs),
      endMs: Number(row.endMs),
    };
    const { key, startMs, endMs } = session;
    const name = `session ${key}@${startMs}`;
    const timesMs = timesOf(events);
    const isExact =
      row.count === ids.length &&
      events.every(({ reading }) => reading.key === key) &&
      startMs === timesMs[0] &&
      endMs === endFrom(startMs, timesMs) &&
      endMs === (timesMs.at(-1) as number) + SESSION_GAP_MS;
    if (!isExact) miscounted(`${name} ends at ${endMs}, with ${row.count} events: ${ids}`);
    const touched = this.#touching(session);
    if (touched) miscounted(`${name} belongs to the session from ${touched.startMs}`);
    this.#closed.push(session);
    for (const id of ids) this.fates.settle(id, name);
    this.count("session closed");
    return { event: events[0] as Taken, dueMs: endMs + 1, what: name };
  }

  missing({ reading: { id, key, timeMs }, hub }: Taken, reach: Reach): string | undefined {
    const { fates } = this;
    if (fates.of(id)) return undefined;
    const open = [...fates.taken.values()].filter(
      ({ reading }) => reading.key === key && !fates.of(reading.id),
    );
    const endMs = endFrom(timeMs, timesOf(open));
    const isDue = endMs < reach([hub]) || this.#touching({ key, startMs: timeMs, endMs: timeMs });
    return isDue ? NO_FATE : undefined;
  }

  #touching({ key, startMs, endMs }: Session): Session | undefined {
    return this.#closed.find((s) => s.key === key && s.startMs <= endMs && startMs <= s.endMs);
  }
}

const timesOf = (events: Taken[]): number[] =>
  events.map(({ reading }) => reading.timeMs).sort((a, b) => a - b);

/** The end of the session that holds `timeMs`, among events at these times, which are in order. */
function endFrom(timeMs: number, timesMs: number[]): number {
  let endMs = timeMs + SESSION_GAP_MS;
  for (const next of timesMs) if (next <= endMs) endMs = Math.max(endMs, next + SESSION_GAP_MS);
  return endMs;
}
