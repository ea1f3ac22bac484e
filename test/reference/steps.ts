import { byKey, isBehind, type Key, type Outcome, result, type Timed } from "./time.js";

export function running<T, Columns>(
  records: readonly Timed<T>[],
  summarise: (members: Timed<T>[]) => Columns,
) {
  return byKey(records).map(([key, members]) => ({ key, ...summarise(members) }));
}

/** Drops an event if one with its key, at most `withinMs` away, was kept. */
export function dedupe<T>(records: readonly Timed<T>[], withinMs: number): Outcome<T, T> {
  const rows: Timed<T>[] = [];
  for (const record of records.filter((r) => !isBehind(r))) {
    if (!rows.some((kept) => kept.key === record.key && areNear(kept, record, withinMs))) {
      rows.push(record);
    }
  }
  return { rows, late: records.filter(isBehind) };
}

export interface Pair<Left, Right> {
  key: Key;
  left: Left | null;
  right: Right | null;
}

/** As in SQL, a null key matches nothing. A pair has the later of its two times. */
export function join<Left, Right>(
  allLefts: readonly Timed<Left>[],
  allRights: readonly Timed<Right>[],
  withinMs: number,
  type: "inner" | "left" | "full",
): Outcome<Pair<Left, Right>, Left | Right> {
  const lefts = allLefts.filter((r) => !isBehind(r));
  const rights = allRights.filter((r) => !isBehind(r));
  const matches = (a: Timed<unknown>, b: Timed<unknown>) =>
    a.key !== null && a.key === b.key && areNear(a, b, withinMs);
  const rows: Timed<Pair<Left, Right>>[] = [];
  const add = (key: Key, left: Left | null, right: Right | null, time: number) =>
    rows.push(result({ key, left, right }, key, time));

  for (const left of lefts) {
    const found = rights.filter((right) => matches(left, right));
    for (const right of found) {
      add(left.key, left.value, right.value, Math.max(left.time, right.time));
    }
    if (found.length === 0 && type !== "inner") add(left.key, left.value, null, left.time);
  }
  for (const right of type === "full" ? rights : []) {
    if (!lefts.some((left) => matches(left, right))) add(right.key, null, right.value, right.time);
  }
  return { rows, late: [...allLefts.filter(isBehind), ...allRights.filter(isBehind)] };
}

export function areNear(a: { time: number }, b: { time: number }, withinMs: number): boolean {
  return Math.abs(a.time - b.time) <= withinMs;
}

export interface Slot<State> {
  readonly key: Key;
  state: State | undefined;
  /** When each named timer is due. */
  readonly timers: Map<string, number>;
}

export interface Handlers<T, State, Output> {
  onEvent(record: Timed<T>, slot: Slot<State>): Output[];
  onTimer(timer: { name: string; time: number }, slot: Slot<State>): Output[];
  readonly ttlMs?: number;
}

/**
 * One partition's events. Timers fire when the watermark reaches them, before the next event.
 * State is forgotten `ttlMs` after the key's latest event, and timers outlive it. Once the input
 * has ended, the timers that are left fire. One that is due after its key's latest event cannot set
 * itself again. Longer chains of timers are not modelled.
 */
export function process<T, State, Output>(
  records: readonly Timed<T>[],
  lastWatermark: number,
  handlers: Handlers<T, State, Output>,
): Output[] {
  const slots = new Map<Key, Slot<State> & { latest: number }>();
  const outputs: Output[] = [];
  const reach = (watermark: number) => {
    for (const slot of slots.values()) {
      const expiry = slot.latest + (handlers.ttlMs ?? Infinity);
      for (;;) {
        const [timer] = [...slot.timers].sort((a, b) => a[1] - b[1]);
        if (expiry <= watermark && expiry < (timer?.[1] ?? Infinity)) slot.state = undefined;
        if (timer === undefined || timer[1] > watermark) break;
        const [name, time] = timer;
        slot.timers.delete(name);
        outputs.push(...handlers.onTimer({ name, time }, slot));
        if (watermark === Infinity && time > slot.latest) slot.timers.delete(name);
      }
      if (slot.state === undefined && slot.timers.size === 0) slots.delete(slot.key);
    }
  };
  for (const record of records) {
    reach(record.watermark);
    const { key, time } = record;
    const slot = slots.get(key) ?? { key, state: undefined, timers: new Map(), latest: time };
    slots.set(key, slot);
    slot.latest = Math.max(slot.latest, time);
    outputs.push(...handlers.onEvent(record, slot));
  }
  reach(lastWatermark);
  reach(Infinity);
  return outputs;
}
