const BLOCK_BYTES = 12;
const MIX_ROTATIONS = [4, 6, 8, 16, 19, 4];
const FINAL_ROTATIONS = [14, 11, 25, 16, 4, 14, 24];

/** The index of the partition to which Event Hubs sends a partition key. */
export function partitionForKey(key: string, count: number): number {
  const signed16Bits = (lookup3(Buffer.from(key, "utf8")) << 16) >> 16;
  return Math.abs(signed16Bits % count);
}

/** Bob Jenkins's `hashlittle2` with both seeds zero, and its two results joined by XOR. */
function lookup3(bytes: Buffer): number {
  if (bytes.length === 0) return 0;
  const padded = Buffer.alloc(Math.ceil(bytes.length / BLOCK_BYTES) * BLOCK_BYTES);
  bytes.copy(padded);
  let a = (0xdeadbeef + bytes.length) | 0;
  let b = a;
  let c = a;
  for (let at = 0; at < padded.length; at += BLOCK_BYTES) {
    // Each round is the same step, with the three words taking turns.
    for (const bits of at === 0 ? [] : MIX_ROTATIONS) {
      [a, b, c] = [b, (c + b) | 0, (a - c) ^ rotate(c, bits)];
    }
    a = (a + padded.readInt32LE(at)) | 0;
    b = (b + padded.readInt32LE(at + 4)) | 0;
    c = (c + padded.readInt32LE(at + 8)) | 0;
  }
  for (const bits of FINAL_ROTATIONS) [a, b, c] = [b, ((c ^ b) - rotate(b, bits)) | 0, a];
  // After seven rotations of the three words, the hash's two results are in `a` and `b`.
  return a ^ b;
}

function rotate(word: number, bits: number): number {
  return (word << bits) | (word >>> (32 - bits));
}
