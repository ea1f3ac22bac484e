import type { Count } from "../../coverage.js";
import { isBefore, isNewest } from "../event-order.js";
import { type Fates, idsIn, miscounted, type Taken } from "../fates.js";
import type { Row } from "../sink-checker.js";
import { violated } from "../violation.js";
import type { ShapeChecker } from "./shape-checker.js";

/**
 * A group holds at most one version of each key, and never an older one than it held before.
 * What it must hold in the end is for changes/final-rows.ts to say.
 */
export class ChangeChecker implements ShapeChecker {
  /** By `<group> <key>`. */
  readonly #held = new Map<string, Taken>();
  /** By key: the group that last showed it. */
  readonly #groups = new Map<string, unknown>();

  constructor(
    private readonly fates: Fates,
    private readonly count: Count,
  ) {}

  row(row: Row): undefined {
    const what = `group ${JSON.stringify(row)}`;
    const members = [...this.fates.taken.values()].filter(
      ({ reading: { amount = 0 } }) => Number(row.total) & amount,
    );
    const readings = members.map(({ reading }) => this.fates.counted(reading.id).reading);
    const ids = String(readings.map(({ id }) => id).sort());
    const isSound =
      members.length > 0 &&
      row.count === members.length &&
      row.total === readings.reduce((total, { amount = NaN }) => total + amount, 0) &&
      (row.ids === undefined || String(idsIn(row).sort()) === ids) &&
      new Set(readings.map(({ key }) => key)).size === members.length &&
      readings.every(
        ({ group, isDelete, isHidden }) => group === row.key && !isDelete && !isHidden,
      );
    if (!isSound) miscounted(`${what} cannot be made of the events ${ids}`);

    for (const member of members) {
      const { id, key } = member.reading;
      const before = this.#held.get(`${row.key} ${key}`);
      if (before && isBefore(member, before)) {
        violated("5 Sinks never go back", `${what} has ${id} after ${before.reading.id}`);
      }
      this.#held.set(`${row.key} ${key}`, member);
      if ((this.#groups.get(key) ?? row.key) !== row.key) this.count("row changed its group");
      this.#groups.set(key, row.key);
    }
  }

  missing(): undefined {}

  /** `latest` passes on only the newest version in a batch. */
  mayPassOver(event: Taken): boolean {
    const { isDelete, isHidden } = event.reading;
    return Boolean(isDelete ?? isHidden) || !isNewest(event, this.fates);
  }
}
