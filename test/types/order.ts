// Compiled by streams.test.ts, and never run.
import * as of from "onceflow";
import type { KeyedStream, Stream } from "onceflow";
import { expectTypeOf } from "vitest";

interface Reading {
  device: string;
  kwh: number;
}

declare const readings: Stream<Reading>;
declare const byDevice: KeyedStream<string, Reading>;
declare function rowOf<T>(stream: Stream<T>): T;

export function inOrder() {
  const ordered = byDevice.inOrder("a", { version: 2, migrate: () => ({ device: "", kwh: 0 }) });
  expectTypeOf(rowOf(ordered)).toEqualTypeOf<Reading>();
  expectTypeOf(ordered.late).toEqualTypeOf<KeyedStream<string, Reading>>();
  // @ts-expect-error It needs a key.
  void readings.inOrder;
  // @ts-expect-error migrate must give an event.
  byDevice.inOrder("a", { version: 2, migrate: () => 5 });
}

export function lag() {
  const rows = byDevice.lag("a", { within: "1h", when: (r, { uid }) => r.kwh > uid.length });
  expectTypeOf(rowOf(rows)).toEqualTypeOf<{
    key: string;
    event: Reading;
    previous: Reading | null;
  }>();
  expectTypeOf(rowOf(rows.late)).toEqualTypeOf<Reading>();
  // @ts-expect-error It needs a bound.
  byDevice.lag("a", { back: 2 });
}

export function trailing() {
  const rows = byDevice.trailing(
    "a",
    { n: of.count(), kwh: of.sum((r) => r.kwh), device: of.last((r) => r.device) },
    { within: "1h", when: (r) => r.kwh > 0 },
  );
  expectTypeOf(rowOf(rows)).toEqualTypeOf<{
    key: string;
    event: Reading;
    n: number;
    kwh: number | null;
    device: string | null;
  }>();
  // @ts-expect-error Text has no sum.
  byDevice.trailing("a", { total: of.sum((r) => r.device) }, { within: "1h" });
}

export function sliding() {
  const rows = byDevice.window(of.sliding("1m")).aggregate("a", { n: of.count() });
  expectTypeOf(rowOf(rows).key).toBeString();
  expectTypeOf(rowOf(rows).windowEnd).toEqualTypeOf<Date>();
  const whole = readings.window(of.sliding("1m")).aggregate("a", { most: of.max((r) => r.kwh) });
  expectTypeOf(rowOf(whole).most).toEqualTypeOf<number | null>();
}
