import type { Count } from "../../coverage.js";
import type { Output, Row, Version } from "../sink-checker.js";
import { violated } from "../violation.js";

/** What a committed batch does to one result, under one pair of a table's keys. */
export interface RowChange {
  /** `sim/<stage>/<partition>` */
  readonly owner: string;
  readonly result: string;
  readonly isDelete: boolean;
}

type Committed = Output & { readonly change: RowChange; readonly version: Version };

/** A stored row or tombstone. */
interface Entity {
  readonly generation: number;
  /** Each shard's last batch that has changed it. */
  readonly batches: ReadonlyMap<string, number>;
  readonly row: Row | undefined;
}

export function dataOf(cells: Row): Row {
  return Object.fromEntries(
    Object.entries(cells).filter(([name]) => !name.startsWith("onceflow_")),
  );
}

function entityOf(cells: Row): Entity {
  const others = JSON.parse(String(cells.onceflow_writers ?? "[]")) as [string, number][];
  return {
    generation: Number(cells.onceflow_generation),
    batches: new Map([...others, [String(cells.onceflow_owner), Number(cells.onceflow_batch)]]),
    row: cells.onceflow_deleted ? undefined : dataOf(cells),
  };
}

/**
 * Watches a table that takes changes. After every write, an entity must be what the log makes of
 * the batches that have reached it, and no batch that has reached it may be undone.
 */
export class ChangedRows {
  readonly #committed = new Map<string, Committed[]>();
  readonly #stored = new Map<string, Entity>();

  constructor(private readonly count: Count) {}

  committed(output: Output): void {
    this.#committed.set(output.place, [...this.#changesAt(output.place), output as Committed]);
  }

  sent(place: string, cells: Row): void {
    const { generation, row } = entityOf(cells);
    const isMeant = ({ version, change, content }: Committed): boolean =>
      version[0] === generation && (row ? content === JSON.stringify(row) : change.isDelete);
    if (this.#changesAt(place).some(isMeant)) return;
    violated("3 Only committed outputs leave", `${place}: ${textOf(row)} is in no committed batch`);
  }

  stored(place: string, cells: Row): void {
    const entity = entityOf(cells);
    const { generation, batches, row } = entity;
    const before = this.#stored.get(place);
    const what = `${place}: ${textOf(row)} replaced ${before ? textOf(before.row) : "nothing"}`;
    const isBehind = ([owner, batchId]: [string, number]) => (batches.get(owner) ?? 0) < batchId;
    if (before && (generation - before.generation || -[...before.batches].some(isBehind)) < 0) {
      violated("5 Sinks never go back", `${what}, which was from a later batch`);
    }

    const holders = new Map<string, string>();
    for (const { version, change, content } of this.#changesAt(place)) {
      if (version[0] !== generation || version[1] > (batches.get(change.owner) ?? 0)) continue;
      if (change.isDelete) holders.delete(change.result);
      else holders.set(change.result, content);
    }
    const due = [...holders.values()];
    if (row ? !due.includes(JSON.stringify(row)) : due.length > 0) {
      violated("5 Sinks never go back", `${what}, and the log has ${due.join(" or ") || "no row"}`);
    }
    this.#stored.set(place, entity);
    if (!row) this.count("tombstone written");
    if (row && before && !before.row) this.count("row written over a tombstone");
    if (due.length > 1) this.count("two results under one row key");
    if (batches.size > 1) this.count("row key passed between shards");
  }

  refused(place: string, cells: Row): void {
    const stored = this.#stored.get(place);
    const { generation, batches, row } = entityOf(cells);
    if (stored?.generation !== generation) return;
    const isStale = [...batches].some(([owner, id]) => id < (stored.batches.get(owner) ?? 0));
    if (isStale && row && !stored.row) this.count("late write met a tombstone");
    if (isStale && !row && stored.row) this.count("late delete met a newer row");
  }

  hasArrived(output: Output): boolean {
    const { place, change, version } = output as Committed;
    const { generation = 0, batches } = this.#stored.get(place) ?? {};
    return (generation - version[0] || (batches?.get(change.owner) ?? 0) - version[1]) >= 0;
  }

  /** What a reader finds, by place. A reset leaves the rows of earlier generations where they are. */
  rowsOf(generation: number): Map<string, Row> {
    const shown = [...this.#stored].flatMap(([place, entity]) =>
      entity.row && entity.generation === generation ? [[place, entity.row] as const] : [],
    );
    return new Map(shown);
  }

  #changesAt(place: string): Committed[] {
    return this.#committed.get(place) ?? [];
  }
}

const textOf = (row: Row | undefined): string => (row ? JSON.stringify(row) : "a tombstone");
