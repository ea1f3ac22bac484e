import { crc32 } from "node:zlib";

export const DAMAGE_KINDS = ["flipped bit", "cut short", "newer format", "missing"] as const;

const FAR_FUTURE_VERSION = 99;

/** Damage is laid over what is stored, so that taking it away is a restore from a backup. */
export interface Damage {
  readonly kind: (typeof DAMAGE_KINDS)[number];
  readonly atByte: number;
  readonly bit: number;
}

/** What a read from `fromByte` gives in place of `bytes`; the same object if it is untouched. */
export function damagedRead(bytes: Uint8Array, fromByte: number, damage: Damage): Uint8Array {
  const at = (damage.kind === "newer format" ? 0 : damage.atByte) - fromByte;
  if (at < 0 || at >= bytes.length) return bytes;
  if (damage.kind === "cut short") return bytes.subarray(0, at);
  const copy = Buffer.from(bytes);
  if (damage.kind === "flipped bit") {
    copy.writeUInt8(copy.readUInt8(at) ^ (1 << damage.bit), at);
  } else {
    const end = 12 + copy.readUInt32LE(8);
    copy.writeUInt16LE(FAR_FUTURE_VERSION, 4);
    copy.writeUInt32LE(crc32(copy.subarray(0, end)), end);
  }
  return copy;
}
