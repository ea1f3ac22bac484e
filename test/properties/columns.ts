import * as of from "onceflow";
import { summary } from "../reference/aggregates.js";

const amount = (e) => e.amount;

/** A user's aggregate that changes its accumulator in place. */
export const idsOf = (onMerge = () => undefined) =>
  of.aggregator({
    initial: () => [],
    add: (ids, e) => (ids.push(e.id), ids),
    merge: (earlier, later) => (onMerge(), earlier.push(...later), earlier),
    result: (ids) => ids.sort(),
  });

export const columns = {
  events: of.count(),
  values: of.count(amount),
  sum: of.sum(amount),
  avg: of.avg(amount),
  min: of.min(amount),
  max: of.max(amount),
  first: of.first(amount),
  last: of.last(amount),
  stddev: of.stddev(amount),
  distinct: of.countDistinct(amount),
  median: of.percentile(amount, 0.5),
  top: of.topK(amount, 3),
  ids: idsOf(),
};

export const expectedColumns = (members) => ({
  ...summary(members),
  ids: members.map(({ value }) => value.id).sort(),
});

/** For a step that follows another: it shows which rows went in, in any order. */
export const tally = {
  rows: of.aggregator({
    initial: () => [],
    add: (rows, row, { eventTime }) => [...rows, JSON.stringify([eventTime.getTime(), row])],
    merge: (earlier, later) => [...earlier, ...later],
    result: (rows) => rows.sort(),
  }),
};

export const expectedTally = (members) => ({
  rows: members.map(({ time, value }) => JSON.stringify([time, value])).sort(),
});
