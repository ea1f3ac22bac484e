import { Refusal } from "../../errors.js";

/** Nulls and empty records take no bytes, so a few bytes could otherwise claim any number. */
const MAX_VALUES_PER_BYTE = 16;
const SPARE_VALUES = 10_000;

/** The bytes end within a value. In a file, more may yet come. */
export class CutShort extends Refusal {
  constructor() {
    super("UNDECODABLE", "the Avro data is cut short, or was written with another schema");
  }
}

export function damaged(problem: string): Refusal {
  return new Refusal("UNDECODABLE", `the Avro data is damaged: ${problem}`);
}

/** A place in some bytes, with a bound on what may be made of them. */
export class Cursor {
  bytes: Buffer = Buffer.alloc(0);
  at = 0;
  #valuesLeft = SPARE_VALUES;

  constructor(
    readonly maxDepth: number,
    private maxValues: number,
  ) {}

  moveTo(bytes: Buffer): this {
    this.bytes = bytes;
    this.at = 0;
    this.#valuesLeft += MAX_VALUES_PER_BYTE * bytes.length;
    return this;
  }

  /** Call before making that many values. */
  spend(count: number): void {
    this.#valuesLeft -= count;
    this.maxValues -= count;
    if (this.#valuesLeft < 0) throw damaged("it claims far more values than it has bytes");
    if (this.maxValues >= 0) return;
    throw new Refusal("TOO_LARGE", "the Avro data holds too many values. Write smaller blocks");
  }
}
