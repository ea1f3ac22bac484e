// The order of a bucket's keys is worked out from its cells when it is first asked for, and is then
// kept up as changes are applied. It is never stored, and a bucket that is not asked has none.
import type { Bucket } from "./packed-bucket.js";
import { type IsBefore, SortedKeys } from "./sorted-keys.js";
import type { Cells } from "./step-data.js";

type Buckets = ReadonlyMap<string, Bucket>;

/** An order in here is replaced and never changed, so that one object means one set of keys. */
const orders = new WeakMap<Bucket, SortedKeys>();
const offers = new WeakMap<Cells, { before: SortedKeys; after: SortedKeys }>();
const bucketOrders = new WeakMap<Buckets, SortedKeys>();

const NO_KEYS = new SortedKeys();

/** Change only a copy of it. */
export function orderOf(bucket: Bucket | undefined): SortedKeys {
  if (bucket === undefined) return NO_KEYS;
  let order = orders.get(bucket);
  if (order === undefined) orders.set(bucket, (order = new SortedKeys(bucket.keys())));
  return order;
}

/** Says what these changes make of an order, so that applying them need not sort them in again. */
export function offerOrder(changes: Cells, before: SortedKeys, after: SortedKeys): void {
  offers.set(changes, { before, after });
}

/** Call once the changes have made `bucket` of `old`, which may be the same object. */
export function keepOrder(old: Bucket | undefined, bucket: Bucket, changes: Cells): void {
  const before = old === undefined ? NO_KEYS : orders.get(old);
  if (before === undefined) return;
  const offer = offers.get(changes);
  if (offer?.before === before) return void orders.set(bucket, offer.after);
  if (old === undefined) return;
  const after = before.copy();
  for (let index = 0; index < changes.length; index += 2) {
    if (changes[index + 1] === null) after.delete(changes[index] as string);
    else after.add(changes[index] as string);
  }
  orders.set(bucket, after);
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
