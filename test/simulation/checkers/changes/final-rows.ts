import type { Count } from "../../coverage.js";
import type { Feed } from "../../scenario.js";
import { type Group, type GroupRow, rowKeyOf } from "../../workload.js";
import { isNewest } from "../event-order.js";
import { type Fates, miscounted } from "../fates.js";
import type { Row } from "../sink-checker.js";

interface Destinations {
  readonly table: ReadonlyMap<string, Row>;
  readonly own: ReadonlyMap<string, GroupRow>;
}

const textOf = ({ key, count, total }: Group): string => `${key}: ${count} worth ${total}`;
const listOf = (groups: readonly Group[]): string => `[${groups.map(textOf).sort().join(", ")}]`;

/** What SQL would answer, given all the events at once. */
function groupsIn(fates: Fates): Group[] {
  const rows = [...fates.taken.values()]
    .filter((event) => isNewest(event, fates))
    .map(({ reading }) => reading)
    .filter((row) => !row.isDelete && !row.isHidden && !row.isPoison && row.kills !== "step");
  return [...new Set(rows.map(({ group }) => group as string))].map((key) => {
    const amounts = rows.flatMap(({ group, amount = NaN }) => (group === key ? amount : []));
    return { key, count: amounts.length, total: amounts.reduce((a, b) => a + b) };
  });
}

/** Call once every event has been taken, and every batch delivered. */
export function checkFinalRows(feed: Feed, fates: Fates, found: Destinations, count: Count): void {
  const own = [...found.own.values()];
  // After a loss that the user accepted there is no right answer, but the sinks must still agree.
  const isWhole = fates.maybeLost.size === 0;
  const due = isWhole ? groupsIn(fates) : own;
  if (listOf(own) !== listOf(due)) {
    miscounted(`the user's sink ends with ${listOf(own)}, and the events give ${listOf(due)}`);
  }
  const placeOf = (group: Group): string => `row all ${rowKeyOf(feed, group)}`;
  for (const place of new Set([...due.map(placeOf), ...found.table.keys()])) {
    const row = found.table.get(place) as GroupRow | undefined;
    const holders = due.filter((group) => placeOf(group) === place);
    if (row && holders.map(textOf).includes(textOf(row))) continue;
    const shown = row ? textOf(row) : "nothing";
    miscounted(`${place} ends with ${shown}, and the events give ${listOf(holders)}`);
  }
  if (isWhole) count("changed table matched its model");
}
