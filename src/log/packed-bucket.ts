import { randomInt } from "node:crypto";

/** The part of a Map that a bucket of cells needs. Its order means nothing. */
export interface Bucket extends Iterable<[key: string, value: string]> {
  readonly size: number;
  get(key: string): string | undefined;
  set(key: string, value: string): void;
  delete(key: string): void;
  keys(): Iterable<string>;
}

/** A record is three lengths of a byte each, the key, and room for the value. */
const KEY_LENGTH = 0;
const VALUE_LENGTH = 1;
const ROOM = 2;
const HEADER_BYTES = 3;
/** In place of the value's length. */
const DELETED = 255;
/** A value can gain a few digits where it is. */
const SPARE_BYTES = 8;
const MAX_CHARACTERS = DELETED - 1 - SPARE_BYTES;
/** Keeps offsets within 32 bits. */
const MAX_LIVE_BYTES = 2 ** 30;
const NOT_LATIN_1 = /[\u0100-\uffff]/;

/** So that no sender can choose keys that collide. Nothing that can be seen depends on it. */
const SEED = randomInt(2 ** 32);

/**
 * A bucket for very many small cells. In a large Map, a look-up follows about six pointers that
 * each miss the processor's cache, and the garbage collector must trace every cell. Here cells are
 * records in one buffer, found through an open-addressed index: two misses, and nothing to trace.
 */
export class PackedBucket implements Bucket {
  #records = Buffer.alloc(0);
  /** Byte 0 is never used, so that an offset of 0 can mark an empty slot. */
  #end = 1;
  /** Pairs of a key's hash and its record's offset. A deleted record keeps its slot. */
  #slots = new Uint32Array(2);
  #usedSlots = 0;
  #liveRecords = 0;
  #liveBytes = 0;
  /** The cells that are too long for a record, or are not Latin-1. */
  readonly #others = new Map<string, string>();

  constructor(cells: Iterable<readonly [string, string]>) {
    for (const [key, value] of cells) this.set(key, value);
  }

  get size(): number {
    return this.#liveRecords + this.#others.size;
  }

  get(key: string): string | undefined {
    const at = this.#slots[this.#slotOf(key, hashOf(key)) + 1]!;
    return this.#isLive(at) ? this.#valueAt(at) : this.#others.get(key);
  }

  set(key: string, value: string): void {
    const hash = hashOf(key);
    const at = this.#slots[this.#slotOf(key, hash) + 1]!;
    const isLive = this.#isLive(at);
    if (isLive && value.length <= this.#records[at + ROOM]! && !NOT_LATIN_1.test(value)) {
      return this.#writeValue(at, value);
    }
    if (isLive) this.#kill(at);
    else this.#others.delete(key);
    if (isSmall(key) && isSmall(value) && this.#liveBytes < MAX_LIVE_BYTES)
      this.#add(key, hash, value);
    else this.#others.set(key, value);
  }

  delete(key: string): void {
    const at = this.#slots[this.#slotOf(key, hashOf(key)) + 1]!;
    if (this.#isLive(at)) this.#kill(at);
    else this.#others.delete(key);
  }

  *keys(): Generator<string> {
    for (const at of this.#liveOffsets()) yield this.#keyAt(at);
    yield* this.#others.keys();
  }

  *[Symbol.iterator](): Generator<[string, string]> {
    for (const at of this.#liveOffsets()) yield [this.#keyAt(at), this.#valueAt(at)];
    yield* this.#others;
  }

  /** The key's slot, or the empty one that it would get. */
  #slotOf(key: string, hash: number): number {
    const slots = this.#slots;
    const mask = slots.length - 2;
    for (let slot = hash & mask; ; slot = (slot + 2) & mask) {
      const at = slots[slot + 1]!;
      if (at === 0 || (slots[slot] === hash && this.#hasKey(at, key))) return slot;
    }
  }

  #add(key: string, hash: number, value: string): void {
    const room = value.length + SPARE_BYTES;
    const bytes = HEADER_BYTES + key.length + room;
    const isCrowded = 3 * (this.#usedSlots + 1) > this.#slots.length;
    if (isCrowded || this.#end + bytes > this.#records.length) this.#rebuild();
    const at = this.#end;
    this.#records[at + KEY_LENGTH] = key.length;
    this.#records[at + ROOM] = room;
    this.#write(at + HEADER_BYTES, key);
    this.#writeValue(at, value);
    const slot = this.#slotOf(key, hash);
    if (this.#slots[slot + 1] === 0) this.#usedSlots++;
    this.#slots[slot] = hash;
    this.#slots[slot + 1] = at;
    this.#end += bytes;
    this.#liveBytes += bytes;
    this.#liveRecords++;
  }

  #kill(at: number): void {
    this.#records[at + VALUE_LENGTH] = DELETED;
    this.#liveBytes -= this.#bytesAt(at);
    this.#liveRecords--;
    if (4 * this.#liveBytes < this.#end) this.#rebuild();
  }

  /** Drops deleted records, and leaves room for half as much again as is left. */
  #rebuild(): void {
    const largestRecord = HEADER_BYTES + 2 * DELETED;
    const records = Buffer.alloc(Math.ceil(1.5 * this.#liveBytes) + largestRecord);
    const slots = new Uint32Array(2 ** Math.ceil(Math.log2(4.5 * (this.#liveRecords + 1))));
    const mask = slots.length - 2;
    let end = 1;
    for (const from of this.#liveOffsets()) {
      const hash = hashOf(this.#keyAt(from));
      let slot = hash & mask;
      while (slots[slot + 1] !== 0) slot = (slot + 2) & mask;
      slots[slot] = hash;
      slots[slot + 1] = end;
      const until = from + this.#bytesAt(from);
      for (let at = from; at < until; at++) records[end++] = this.#records[at]!;
    }
    this.#records = records;
    this.#end = end;
    this.#slots = slots;
    this.#usedSlots = this.#liveRecords;
  }

  *#liveOffsets(): Generator<number> {
    for (let at = 1; at < this.#end; at += this.#bytesAt(at)) if (this.#isLive(at)) yield at;
  }

  #isLive(at: number): boolean {
    return at !== 0 && this.#records[at + VALUE_LENGTH] !== DELETED;
  }

  #bytesAt(at: number): number {
    return this.#valueStart(at) - at + this.#records[at + ROOM]!;
  }

  #valueStart(at: number): number {
    return at + HEADER_BYTES + this.#records[at + KEY_LENGTH]!;
  }

  #hasKey(at: number, key: string): boolean {
    const records = this.#records;
    if (records[at + KEY_LENGTH] !== key.length) return false;
    for (let index = 0; index < key.length; index++) {
      if (records[at + HEADER_BYTES + index] !== key.charCodeAt(index)) return false;
    }
    return true;
  }

  #keyAt(at: number): string {
    return this.#records.toString("latin1", at + HEADER_BYTES, this.#valueStart(at));
  }

  #valueAt(at: number): string {
    const start = this.#valueStart(at);
    return this.#records.toString("latin1", start, start + this.#records[at + VALUE_LENGTH]!);
  }

  #writeValue(at: number, value: string): void {
    this.#records[at + VALUE_LENGTH] = value.length;
    this.#write(this.#valueStart(at), value);
  }

  #write(at: number, text: string): void {
    const records = this.#records;
    for (let index = 0; index < text.length; index++) records[at + index] = text.charCodeAt(index);
  }
}

function isSmall(text: string): boolean {
  return text.length <= MAX_CHARACTERS && !NOT_LATIN_1.test(text);
}

function hashOf(key: string): number {
  let hash = SEED;
  for (let index = 0; index < key.length; index++) {
    hash = Math.imul(hash ^ key.charCodeAt(index), 0x85ebca6b);
    hash ^= hash >>> 15;
  }
  return (Math.imul(hash, 0xc2b2ae35) ^ (hash >>> 13)) >>> 0;
}
