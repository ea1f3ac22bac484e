// Compiled by streams.test.ts, and never run.
import type { KeyedStream, Stream } from "onceflow";
import { expectTypeOf } from "vitest";

declare function rowOf<T>(stream: Stream<T>): T;

type Entry = { plate: string; lane: number };
type Exit = { plate: string; cents: number };
declare const entries: KeyedStream<string, Entry>;
declare const exits: KeyedStream<string, Exit>;
declare const unreadExits: KeyedStream<string | null, Exit>;

export function nullableSides() {
  const between = ["-1m", "15m"] as const;
  expectTypeOf(rowOf(entries.join("j", exits, { between }))).toMatchObjectType<{
    key: string;
    left: Entry;
    right: Exit;
  }>();
  const left = rowOf(entries.join("j", unreadExits, { between, type: "left" }));
  expectTypeOf([left.key, left.left, left.right] as const).toEqualTypeOf<
    readonly [string, Entry, Exit | null]
  >();
  const right = rowOf(entries.join("j", unreadExits, { between, type: "right" }));
  expectTypeOf([right.key, right.left, right.right] as const).toEqualTypeOf<
    readonly [string | null, Entry | null, Exit]
  >();
}

export function conditions() {
  const joined = entries.join("j", exits, {
    between: [0, "15m"],
    type: "full",
    lateness: "1h",
    where(entry, exit) {
      expectTypeOf(entry).toEqualTypeOf<Entry>();
      expectTypeOf(exit).toEqualTypeOf<Exit>();
      return entry.lane > exit.cents;
    },
  });
  expectTypeOf(rowOf(joined).left).toEqualTypeOf<Entry | null>();
  expectTypeOf(rowOf(joined.late)).toEqualTypeOf<Entry | Exit>();
  entries.join("j", exits, { within: "1h", where: (entry, exit) => entry.plate === exit.plate });
  // @ts-expect-error The left event comes first.
  entries.join("j", exits, { within: "1h", where: (exit: Exit) => exit.cents > 0 });
  // @ts-expect-error One bound is enough.
  entries.join("j", exits, { within: "1h", between: [0, "1h"] });
  // @ts-expect-error A range has two ends.
  entries.join("j", exits, { between: ["1h"] });
  expectTypeOf(rowOf(entries.dedupe("d", { within: "1d", lateness: "6h" }))).toEqualTypeOf<Entry>();
}
