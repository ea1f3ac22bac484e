import { byKey, isBehind, type Outcome, result, type Timed } from "./time.js";
import type { Summarise, WindowRow } from "./windows.js";

/** Lateness is as if the watermark were that much further back. */
export function allowing<T>(latenessMs: number, records: readonly Timed<T>[]): Timed<T>[] {
  return records.map((record) => ({ ...record, watermark: record.watermark - latenessMs }));
}

/** In order of time, an event joins the session before it unless the gap or the limit forbids. */
export function cappedSessions<T, Columns>(
  records: readonly Timed<T>[],
  { gapMs, maxMs = Infinity }: { gapMs: number; maxMs?: number },
  summarise: Summarise<T, Columns>,
): Outcome<WindowRow<Columns>, T> {
  const rows = byKey(records.filter((r) => !isBehind(r))).flatMap(([key, ofKey]) => {
    const sessions: { start: number; last: number }[] = [];
    for (const time of ofKey.map((r) => r.time).sort((a, b) => a - b)) {
      const open = sessions.at(-1);
      if (open && time - open.last <= gapMs && time - open.start < maxMs) open.last = time;
      else sessions.push({ start: time, last: time });
    }
    return sessions.map(({ start, last }) => {
      const end = Math.min(last + gapMs, start + maxMs);
      const columns = summarise(ofKey.filter(({ time }) => start <= time && time <= last));
      const row = { key, windowStart: new Date(start), windowEnd: new Date(end), ...columns };
      return result(row, key, end - 1);
    });
  });
  return { rows, late: records.filter(isBehind) };
}
