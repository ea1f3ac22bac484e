/**
 * A HyperLogLog sketch of 16,384 one-byte registers, with a standard error of 0.81%. Registers are
 * stored, so the hash and their number can never change.
 */

const INDEX_BITS = 14;
const REGISTERS = 2 ** INDEX_BITS;
const MAX_RANK = 33;

export function emptySketch(): Uint8Array {
  return new Uint8Array(REGISTERS);
}

export function addToSketch(sketch: Uint8Array, id: string): void {
  // Two lanes make a 64-bit state: with 32 bits, collisions would hide values in large counts.
  let a = 0x9e3779b9;
  let b = 0x7f4a7c15;
  for (let index = 0; index < id.length; index++) {
    a = scramble(a ^ id.charCodeAt(index));
    b = (Math.imul(b, 0x01000193) + a) | 0;
    a ^= b >>> 7;
  }
  const register = scramble(a + scramble(b)) >>> (32 - INDEX_BITS);
  const rank = Math.clz32(scramble(b ^ scramble(a))) + 1;
  if (rank > sketch[register]!) sketch[register] = rank;
}

export function mergeSketches(sketch: Uint8Array, other: Uint8Array): void {
  for (let index = 0; index < REGISTERS; index++) {
    if (other[index]! > sketch[index]!) sketch[index] = other[index]!;
  }
}

/** Ertl's estimator (2017), which needs no bias tables at any size. */
export function estimate(sketch: Uint8Array): number {
  const registersByRank = new Uint32Array(MAX_RANK + 1);
  for (let index = 0; index < REGISTERS; index++) registersByRank[sketch[index]!]!++;
  let weight = 0;
  for (let rank = MAX_RANK; rank >= 1; rank--) weight = (weight + registersByRank[rank]!) / 2;
  weight += REGISTERS * emptyWeight(registersByRank[0]! / REGISTERS);
  return Math.round((REGISTERS * REGISTERS) / (2 * Math.LN2 * weight));
}

function emptyWeight(emptyShare: number): number {
  if (emptyShare === 1) return Infinity;
  let total = emptyShare;
  for (let power = emptyShare ** 2, factor = 1; power > 0; power *= power, factor *= 2) {
    total += power * factor;
  }
  return total;
}

/** MurmurHash3's finalizer: every input bit affects every output bit. */
function scramble(word: number): number {
  let bits = Math.imul(word ^ (word >>> 16), 0x85ebca6b);
  bits = Math.imul(bits ^ (bits >>> 13), 0xc2b2ae35);
  return bits ^ (bits >>> 16);
}
