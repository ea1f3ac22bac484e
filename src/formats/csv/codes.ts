import { quotedName } from "../field-names.js";
import type { FieldTree } from "../fields/field-tree.js";
import { isMissingNumber } from "./cell.js";

/** Codes repeat, so a clash shows among the first values of a column. */
const MAX_VALUES_PER_COLUMN = 10_000;
const MAX_VALUES = 100_000;
const MAX_COLUMNS = 1000;
const ZERO = 0x30;

/** Whether a column is declared as text, in any letter case, by one of these trees. */
export function isTextColumn(name: string, trees: readonly (FieldTree | undefined)[]): boolean {
  return trees.some((tree) => tree?.child(tree.spellingOf(name) ?? name)?.isMarked);
}

/** Finds columns of codes, such as 1.1 and 1.10, that reading as numbers would merge or change. */
export class CodeWatch {
  readonly #columns = new Map<string, WatchedColumn>();
  readonly #room = { values: MAX_VALUES };

  /** `onCodes` hears of each column once, with a sentence that lacks only the remedy. */
  constructor(private readonly onCodes: (column: string, problem: string) => void) {}

  column(name: string): WatchedColumn | undefined {
    if (!this.#columns.has(name) && this.#columns.size < MAX_COLUMNS) {
      const tell = (problem: string): void =>
        this.onCodes(name, `column ${quotedName(name)} ${problem}.`);
      this.#columns.set(name, new WatchedColumn(this.#room, tell));
    }
    return this.#columns.get(name);
  }
}

export class WatchedColumn {
  /** Spellings of one number differ in their zeros, and so in length. */
  readonly #lengths = new Map<number, number>();
  #hasText = false;
  #hasEndingZero = false;
  #isTold = false;

  constructor(
    private readonly room: { values: number },
    private readonly onCodes: (problem: string) => void,
  ) {}

  seeNumber(text: string, value: number): void {
    if (this.#isTold) return;
    const length = this.#lengths.get(value);
    if (length === undefined) {
      if (this.#lengths.size < MAX_VALUES_PER_COLUMN && this.room.values-- > 0) {
        this.#lengths.set(value, text.length);
      }
      this.#hasEndingZero ||= text.charCodeAt(text.length - 1) === ZERO && text.includes(".");
      this.#checkMixture();
    } else if (length !== text.length) {
      this.#tell("spells one number in two ways, like 1.1 and 1.10, and both are read as the same");
    }
  }

  seeText(text: string): void {
    if (this.#hasText || !/^[\p{L}\d][\p{L}\d.]*$/u.test(text) || isMissingNumber(text)) return;
    // Too many digits for a number are no sign of a code.
    this.#hasText = !/^[1-9][\d.]{15}|^0\.\d{15}/.test(text);
    this.#checkMixture();
  }

  #checkMixture(): void {
    if (!this.#hasText || !this.#hasEndingZero || this.#isTold) return;
    this.#tell("holds text, and also numbers that lose their last zeros, like 1.10");
  }

  #tell(problem: string): void {
    this.#isTold = true;
    this.#lengths.clear();
    this.onCodes(problem);
  }
}
