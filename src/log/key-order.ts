// The order of a bucket's keys is worked out from its cells when it is first asked for, and is then
// kept up for as long as that pays. It is never stored, and a bucket that is not asked has none.
import type { Bucket } from "./packed-bucket.js";
import { type IsBefore, SortedKeys } from "./sorted-keys.js";
import type { Cells } from "./step-data.js";

type Buckets = ReadonlyMap<string, Bucket>;

/** A bucket's order as it once was, and the changes since, which nobody has needed in order. */
interface Kept {
  /** It is replaced and never changed, so that one object means one set of keys. */
  readonly order: SortedKeys;
  readonly since: Cells[];
  /** How many more cells may change before sorting afresh is the cheaper. */
  slack: number;
}

const orders = new WeakMap<Bucket, Kept>();
const offers = new WeakMap<Cells, { before: SortedKeys; after: SortedKeys }>();
const bucketOrders = new WeakMap<Buckets, SortedKeys>();

const NO_KEYS = new SortedKeys();

/** Change only a copy of it. */
export function orderOf(bucket: Bucket | undefined): SortedKeys {
  if (bucket === undefined) return NO_KEYS;
  const kept = orders.get(bucket);
  if (kept?.since.length === 0) return kept.order;
  return keep(bucket, kept ? caughtUp(kept) : new SortedKeys(bucket.keys()));
}

/** Says what these changes make of an order, so that applying them need not sort them in again. */
export function offerOrder(changes: Cells, before: SortedKeys, after: SortedKeys): void {
  offers.set(changes, { before, after });
}

/** Call once the changes have made `bucket` of `old`, which may be the same object. */
export function keepOrder(old: Bucket | undefined, bucket: Bucket, changes: Cells): void {
  const kept = old && orders.get(old);
  const before = old === undefined ? NO_KEYS : kept?.since.length === 0 && kept.order;
  const offer = offers.get(changes);
  if (offer?.before === before) return void keep(bucket, offer.after);
  if (kept === undefined) return;
  kept.since.push(changes.map((cell, index) => (index % 2 === 1 && cell !== null ? "" : cell)));
  kept.slack -= changes.length / 2;
  if (kept.slack > 0) orders.set(bucket, kept);
  else orders.delete(bucket);
}

function keep(bucket: Bucket, order: SortedKeys): SortedKeys {
  orders.set(bucket, { order, since: [], slack: bucket.size / 4 });
  return order;
}

function caughtUp({ order, since }: Kept): SortedKeys {
  const now = order.copy();
  for (const changes of since) {
    for (let index = 0; index < changes.length; index += 2) {
      if (changes[index + 1] === null) now.delete(changes[index] as string);
      else now.add(changes[index] as string);
    }
  }
  return now;
}

/** The names of a step's buckets. The step must always give the same `isBefore`. */
export function bucketOrderOf(buckets: Buckets, isBefore: IsBefore): SortedKeys {
  let order = bucketOrders.get(buckets);
  if (order === undefined)
    bucketOrders.set(buckets, (order = new SortedKeys(buckets.keys(), isBefore)));
  return order;
}

/** Call once a bucket has been added or removed. */
export function keepBucketOrder(buckets: Buckets, name: string): void {
  const order = bucketOrders.get(buckets);
  if (buckets.has(name)) order?.add(name);
  else order?.delete(name);
}
