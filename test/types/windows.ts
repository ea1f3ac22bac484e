// Compiled by streams.test.ts, and never run.
import { count, hopping, session, topK, tumbling } from "onceflow";
import type { PipelineBuilder, Stream, Windows } from "onceflow";
import { expectTypeOf } from "vitest";

declare const p: PipelineBuilder;
declare function rowOf<T>(stream: Stream<T>): T;

interface Call {
  line: string;
  zone: string;
  cents: number | null;
}

const calls = p.eventHub<Call>("calls");
const byLine = calls.keyBy((call) => call.line);
const n = { n: count() };

export function calendars() {
  const kept: Windows[] = [tumbling("2w"), hopping("1y", "3mo", { offset: "-1d" })];
  kept.forEach((windows) => byLine.window(windows));
  byLine.window(tumbling("1mo", { timeZone: (line: string) => line }));
  byLine.window(session("1m", { maxDuration: "1h" }));
  // @ts-expect-error There is no such unit.
  tumbling("1month");
  // @ts-expect-error A gap has one length.
  session("1mo");
  // @ts-expect-error The option is timeZone.
  tumbling("1d", { timezone: "UTC" });
  // @ts-expect-error A zone is text.
  tumbling("1d", { timeZone: () => 60 });
}

export function lateness() {
  const rows = byLine.window(tumbling("1h")).aggregate("w", n, { lateness: "1d", emit: "changes" });
  expectTypeOf(rowOf(rows)).toEqualTypeOf<{
    key: string;
    windowStart: Date;
    windowEnd: Date;
    n: number;
  }>();
  // @ts-expect-error Without a window, no event is late.
  byLine.aggregate("a", n, { lateness: "1d" });
}

export function noKey() {
  const rows = calls.window(tumbling("1h")).aggregate("w", n);
  expectTypeOf(rowOf(rows)).toEqualTypeOf<{ windowStart: Date; windowEnd: Date; n: number }>();
  expectTypeOf(rowOf(rows.late)).toEqualTypeOf<Call>();
  expectTypeOf(rowOf(calls.aggregate("a", n))).toEqualTypeOf<{ n: number }>();
}

export function sortKeys() {
  const rows = byLine.window(tumbling("1h")).aggregate("w", {
    top: topK((call) => call, 3, {
      by: [{ greatest: (call) => call.cents, nulls: "first" }, { least: (call) => call.zone }],
    }),
  });
  expectTypeOf(rowOf(rows).top).toEqualTypeOf<Call[] | null>();
  // @ts-expect-error A sort key has one direction.
  topK((call: Call) => call, 3, { by: [{ greatest: () => 1, least: () => 1 }] });
}

export function zoneOfKey() {
  const byZone = calls.keyBy((call) => [call.line, call.zone]);
  byZone.window(tumbling("1d", { timeZone: ([, zone]) => zone }));
  byLine.window(hopping("1d", "1h", { timeZone: (line) => line.toUpperCase() }));
  // @ts-expect-error The key is text.
  byLine.window(tumbling("1d", { timeZone: (line: number) => line.toFixed() }));
}
