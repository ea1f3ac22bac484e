// Compares what storage holds with what was sent. It imports nothing, least of all onceflow.

export interface Payment {
  /** Unique among the payments sent. */
  readonly number: number;
  readonly account: string;
  /** A large random whole number, so that a total is also a checksum of what went into it. */
  readonly amount: number;
}

export interface Receipt extends Payment {
  readonly id: number;
}

export interface RowWrite {
  readonly account: string;
  readonly payments: number;
}

export interface TotalsRow extends RowWrite {
  readonly amount: number;
  readonly idSum?: number | undefined;
}

export interface WindowRow extends TotalsRow {
  readonly startMs: number;
}

export interface Miscount {
  readonly lost: number;
  readonly doubled: number;
}

/**
 * A total does not name its events, so these are the fewest errors that explain the rows. A loss
 * and a double cancel in a row's count, but show in its amount.
 */
export function judgeTotals(sent: readonly Payment[], rows: readonly TotalsRow[]): Miscount {
  const counts = differences(
    sent,
    () => 1,
    rows,
    (row) => row.payments,
  );
  const amounts = differences(
    sent,
    (payment) => payment.amount,
    rows,
    (row) => row.amount,
  );
  let [lost, doubled] = [0, 0];
  for (const [account, excess] of counts) {
    const cancelled = excess === 0 && amounts.get(account) !== 0 ? 1 : 0;
    lost += Math.max(-excess, cancelled);
    doubled += Math.max(excess, cancelled);
  }
  return { lost, doubled };
}

/** Exact, event by event. A receipt that matches no payment is `foreign`, and stands for none. */
export function judgeReceipts(
  sent: readonly Payment[],
  receipts: readonly Receipt[],
): Miscount & { readonly foreign: number } {
  const payments = new Map(sent.map((payment) => [payment.number, payment]));
  const genuine = receipts.filter(({ number, account, amount }) => {
    const payment = payments.get(number);
    return payment !== undefined && payment.account === account && payment.amount === amount;
  });
  const found = new Set(genuine.map(({ number }) => number)).size;
  return {
    lost: payments.size - found,
    doubled: genuine.length - found,
    foreign: receipts.length - genuine.length,
  };
}

/** Windows that do not have exactly one row, with the count and the amount of their payments. */
export function countWrongWindows(
  sent: readonly (Payment & { readonly timeMs: number })[],
  windowMs: number,
  rows: readonly WindowRow[],
): number {
  const expected = new Map<string, { payments: number; amount: number }>();
  for (const { account, amount, timeMs } of sent) {
    const window = `${account} ${timeMs - (timeMs % windowMs)}`;
    const total = expected.get(window) ?? { payments: 0, amount: 0 };
    expected.set(window, { payments: total.payments + 1, amount: total.amount + amount });
  }
  const wrong = new Set<string>();
  for (const { account, startMs, payments, amount } of rows) {
    const window = `${account} ${startMs}`;
    const total = expected.get(window);
    if (total?.payments !== payments || total.amount !== amount) wrong.add(window);
    expected.delete(window);
  }
  return wrong.size + expected.size;
}

/** Accounts whose row was computed from other random ids than those that the receipts hold. */
export function countIdMismatches(
  receipts: readonly Receipt[],
  rows: readonly TotalsRow[],
): number {
  return countNonZero(
    differences(
      receipts,
      ({ id }) => id,
      rows,
      (row) => row.idSum ?? NaN,
    ),
  );
}

/** Writes that replaced a row with one that counts fewer payments, however briefly. */
export function countStepsBack(writes: readonly RowWrite[]): number {
  const current = new Map<string, number>();
  let stepsBack = 0;
  for (const { account, payments } of writes) {
    if (payments < (current.get(account) ?? 0)) stepsBack++;
    current.set(account, payments);
  }
  return stepsBack;
}

/** Rows that are not as the last watched write left them. Any means that the watch was blind. */
export function countUnwatched(writes: readonly RowWrite[], rows: readonly TotalsRow[]): number {
  const last = [...new Map(writes.map((write) => [write.account, write])).values()];
  return countNonZero(
    differences(
      last,
      (write) => write.payments,
      rows,
      (row) => row.payments,
    ),
  );
}

/** For each account on either side, the actual sum less the expected one. */
function differences<E extends { account: string }, A extends { account: string }>(
  expected: readonly E[],
  expectedValue: (item: E) => number,
  actual: readonly A[],
  actualValue: (item: A) => number,
): Map<string, number> {
  const sums = new Map<string, number>();
  const add = (account: string, n: number) => sums.set(account, (sums.get(account) ?? 0) + n);
  for (const item of expected) add(item.account, -expectedValue(item));
  for (const item of actual) add(item.account, actualValue(item));
  return sums;
}

function countNonZero(values: Map<string, number>): number {
  return [...values.values()].filter((value) => value !== 0).length;
}
