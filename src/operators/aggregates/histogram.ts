import { lowerBound } from "./order.js";

/**
 * How often each value occurred. While `bits` is null, the keys are the values themselves. Later a
 * key is a bucket: a double's sign, exponent and first `bits` bits of mantissa, so its middle is
 * within 2^-(bits + 1) of every value in it. `bits` is always the most that fits, which makes the
 * histogram a function of the values alone, whatever their order.
 */
export interface Histogram {
  bits: number | null;
  keys: number[];
  counts: number[];
  min: number;
  max: number;
}

const FINEST_BITS = 10;
/** With no mantissa bits there are 4,093 possible buckets, so coarsening always ends. */
const MAX_BUCKETS = 4096;
const MANTISSA_BITS_IN_HIGH_WORD = 20;

const scratch = new DataView(new ArrayBuffer(8));

export function emptyHistogram(): Histogram {
  return { bits: null, keys: [], counts: [], min: 0, max: 0 };
}

export function addToHistogram(histogram: Histogram, value: number, exactUpTo: number): Histogram {
  widen(histogram, value, value);
  countKey(histogram, histogram.bits === null ? value : bucketOf(value, histogram.bits), 1);
  return fit(histogram, exactUpTo);
}

export function mergeHistograms(into: Histogram, other: Histogram, exactUpTo: number): Histogram {
  if (other.keys.length === 0) return into;
  widen(into, other.min, other.max);
  const source = { ...other };
  const bits = Math.min(into.bits ?? Infinity, source.bits ?? Infinity);
  if (bits !== Infinity) for (const histogram of [into, source]) coarsen(histogram, bits);
  source.keys.forEach((key, index) => countKey(into, key, source.counts[index]!));
  return fit(into, exactUpTo);
}

/** Interpolates between the two nearest ranks, as SQL's percentile_cont does. */
export function quantile(histogram: Histogram, fraction: number): number | null {
  const lastRank = histogram.counts.reduce((total, count) => total + count, 0) - 1;
  if (lastRank < 0) return null;
  const at = (rank: number): number =>
    rank === 0 ? histogram.min : rank === lastRank ? histogram.max : valueAt(histogram, rank);
  const position = fraction * lastRank;
  const below = at(Math.floor(position));
  return below + (at(Math.ceil(position)) - below) * (position - Math.floor(position));
}

function valueAt({ bits, keys, counts, min, max }: Histogram, rank: number): number {
  let index = 0;
  for (let passed = counts[0]!; passed <= rank; passed += counts[index]!) index++;
  const key = keys[index]!;
  return bits === null ? key : Math.min(max, Math.max(min, middleOf(key, bits)));
}

function widen(histogram: Histogram, min: number, max: number): void {
  const isEmpty = histogram.keys.length === 0;
  if (isEmpty || min < histogram.min) histogram.min = min;
  if (isEmpty || max > histogram.max) histogram.max = max;
}

function countKey({ keys, counts }: Histogram, key: number, count: number): void {
  const index = lowerBound(keys, key);
  if (keys[index] === key) {
    counts[index]! += count;
  } else if (index === keys.length) {
    keys.push(key);
    counts.push(count);
  } else {
    keys.splice(index, 0, key);
    counts.splice(index, 0, count);
  }
}

function fit(histogram: Histogram, exactUpTo: number): Histogram {
  while (histogram.keys.length > (histogram.bits === null ? exactUpTo : MAX_BUCKETS)) {
    coarsen(histogram, histogram.bits === null ? FINEST_BITS : histogram.bits - 1);
  }
  return histogram;
}

function coarsen(histogram: Histogram, bits: number): void {
  const { bits: oldBits, keys, counts } = histogram;
  if (oldBits === bits) return;
  Object.assign(histogram, { bits, keys: [], counts: [] });
  keys.forEach((key, index) => {
    const bucket = oldBits === null ? bucketOf(key, bits) : (key / 2 ** (oldBits - bits)) | 0;
    countKey(histogram, bucket, counts[index]!);
  });
}

function bucketOf(value: number, bits: number): number {
  scratch.setFloat64(0, Math.abs(value));
  const bucket = scratch.getUint32(0) >>> (MANTISSA_BITS_IN_HIGH_WORD - bits);
  return value < 0 ? -bucket | 0 : bucket;
}

function middleOf(bucket: number, bits: number): number {
  if (bucket === 0) return 0;
  scratch.setUint32(0, (2 * Math.abs(bucket) + 1) << (MANTISSA_BITS_IN_HIGH_WORD - bits - 1));
  scratch.setUint32(4, 0);
  return Math.sign(bucket) * scratch.getFloat64(0);
}
