import { clone } from "../../values/clone.js";
import type { EventMetadata } from "../../values/metadata.js";
import type { BuiltInAggregate, UserAggregate } from "../aggregates/aggregate.js";
import { type Item, onItems } from "../runtime/item.js";
import type { OldCell, StepDefinition } from "../runtime/operator.js";
import {
  type Accumulators,
  type Columns,
  migrateAccumulators,
  storedColumnsOf,
} from "../stateful/reducer.js";
import { notPromise } from "../stateless/transform.js";

type AnyAggregate = BuiltInAggregate<unknown, unknown, unknown, unknown>;
type AnyUserAggregate = UserAggregate<unknown, unknown, unknown>;

/** What one event gives a window: its own accumulators, then the inputs that may not fit others. */
export type Share = unknown[];
type Check = [column: number, input: unknown];

interface Seen {
  readonly event: unknown;
  readonly metadata: EventMetadata;
}

/** The kind of a user's aggregate that cannot merge. Its accumulator here is a list of events. */
const LISTED = "user without merge";

/**
 * A step's aggregates, for a window that events also leave. Each event gets accumulators of its
 * own when it arrives, so that is when it is refused. Results come of merging those.
 */
export class Partials {
  readonly storedColumns: StepDefinition["columns"];
  readonly #columns: Columns;
  /** In the order in which accumulators are stored. */
  readonly #aggregates: readonly AnyAggregate[];
  readonly #selectors: readonly (((item: Item) => unknown) | undefined)[];
  readonly #shown: readonly (readonly [name: string, index: number])[];

  constructor(columns: Columns) {
    const byName = new Map(
      columns.map(([name, c]) => [name, "user" in c ? asBuiltIn(c.user) : c.builtIn]),
    );
    this.#columns = [...byName].map(([name, builtIn]) => [name, { builtIn }]);
    this.storedColumns = storedColumnsOf(this.#columns);
    const names = this.storedColumns.map(([name]) => name);
    this.#aggregates = names.map((name) => byName.get(name) as AnyAggregate);
    this.#selectors = this.#aggregates.map(({ select }) => select && onItems(select));
    this.#shown = columns.map(([name]) => [name, names.indexOf(name)]);
  }

  initial(): Accumulators {
    return this.#aggregates.map((aggregate) => aggregate.initial());
  }

  /** Throws if an aggregate refuses the event. */
  shareOf(item: Item): Share {
    const share: Share = this.initial();
    for (let column = 0; column < this.#aggregates.length; column++) {
      const aggregate = this.#aggregates[column] as AnyAggregate;
      const select = this.#selectors[column];
      const selected = select === undefined ? item.value : select(item);
      if (select !== undefined && selected == null) continue;
      const input = aggregate.check(selected);
      if (aggregate.checkAgainst) share.push([column, input] satisfies Check);
      share[column] = aggregate.add(share[column], input, item.timeMs, item.finerNs);
    }
    return share;
  }

  hasChecks(share: Share): boolean {
    return share.length > this.#aggregates.length;
  }

  /** Throws if the share cannot join the accumulators at this index, as text and numbers in `max`. */
  check(share: Share, held: readonly unknown[], start: number): void {
    for (let at = this.#aggregates.length; at < share.length; at++) {
      const [column, input] = share[at] as Check;
      this.#aggregates[column]?.checkAgainst?.(held[start + column], input);
    }
  }

  /** Adds copies of the accumulators at this index. Lists are left out, so totals stay small. */
  merge(total: Accumulators, later: readonly unknown[], start: number): void {
    for (let column = 0; column < total.length; column++) {
      const aggregate = this.#aggregates[column] as AnyAggregate;
      if (aggregate.kind === LISTED) continue;
      total[column] = aggregate.merge(total[column], clone(later[start + column]));
    }
  }

  /** Gives the row its results. `everyOf` gives each event's own accumulator of one column. */
  fill(
    row: Record<string, unknown>,
    total: Accumulators,
    everyOf: (column: number) => unknown[],
  ): void {
    for (const [name, column] of this.#shown) {
      const aggregate = this.#aggregates[column] as AnyAggregate;
      const isListed = aggregate.kind === LISTED;
      row[name] = aggregate.result(isListed ? everyOf(column).flat() : total[column]);
    }
  }

  /** For a dead letter: the event's own accumulators, by name. */
  describe(share: Share): Record<string, unknown> {
    return Object.fromEntries(this.#shown.map(([name, column]) => [name, share[column]]));
  }

  /** One event's accumulators, after the user's `migrate`. A share loses its checks. */
  migrate(own: Accumulators, old: OldCell): Accumulators {
    const migrate = (stored: unknown) => old.migrate(stored, "aggregates");
    return migrateAccumulators(this.#columns, own, { ...old, migrate });
  }
}

/** Its `add` is only ever given a fresh accumulator, so `check` can do the work that may throw. */
function asBuiltIn(user: AnyUserAggregate): AnyAggregate {
  const initial = () => clone(user.initial());
  const add = (accumulator: unknown, { event, metadata }: Seen) =>
    notPromise(user.add(accumulator, clone(event), metadata));
  const result = (accumulator: unknown) =>
    user.result ? notPromise(user.result(accumulator)) : accumulator;
  const common = {
    select: (event: unknown, metadata: EventMetadata): Seen => ({ event, metadata }),
    add: (_: unknown, own: unknown) => own,
  };
  if (user.merge) {
    return {
      ...common,
      kind: "user",
      initial,
      check: (seen: Seen) => add(initial(), seen),
      merge: (earlier, later) => notPromise(user.merge?.(earlier, later)),
      result,
    };
  }
  return {
    ...common,
    kind: LISTED,
    initial: (): Seen[] => [],
    check(seen: Seen): Seen[] {
      // An event that `add` refuses would otherwise spoil every row whose window holds it.
      add(initial(), seen);
      return [clone(seen)];
    },
    merge: (earlier: Seen[], later: Seen[]) => earlier.concat(later),
    result: (events: Seen[]) => result(events.reduce(add, initial())),
  };
}
