import { messageOf, Refusal } from "../../errors.js";
import { Decimal, isDecimal } from "../../values/decimal.js";
import { Digits, DIGITS_THAT_ALWAYS_FIT, losesDigits, wholeNumber } from "../digits.js";
import { isPlainObject, quotedName } from "../field-names.js";
import { FaultFinder } from "../json/fault.js";
import { looksLikeJson, tooDeep } from "../json/parse.js";
import type { Notices } from "../notices.js";
import type { FieldTree } from "./field-tree.js";

export const LOST_DIGITS = "digits";

export interface FieldRules {
  readonly spellings: FieldTree | undefined;
  readonly decimals: FieldTree | undefined;
  readonly json: FieldTree | undefined;
  readonly areAllDecimals: boolean;
  readonly isAllJson: boolean;
  readonly maxDepth: number;
  /** Undefined if the text is not JSON. */
  parse(text: string, levelsLeft: number): unknown;
}

type Node = FieldTree | undefined;

/** Applies `ignoreCase`, `parseJson` and `decimals` to a fresh record, and leaves no `Digits` in it. */
export class Shaper {
  readonly #path: string[] = [];

  constructor(
    private readonly rules: FieldRules,
    private readonly notices: Notices,
  ) {}

  shape(record: unknown): unknown {
    const { spellings, decimals, json, maxDepth } = this.rules;
    this.#path.length = 0;
    return this.#value(record, spellings, decimals, json, maxDepth);
  }

  #value(value: unknown, spellings: Node, decimals: Node, json: Node, levels: number): unknown {
    const { rules } = this;
    if (typeof value === "string") {
      const parsed = json?.isMarked || rules.isAllJson ? this.#parse(value, json, levels) : value;
      if (parsed !== value) return this.#value(parsed, spellings, decimals, json, levels);
      if (!decimals?.isMarked) return value;
      return value.trim() === "" ? null : this.#decimal(value.trim());
    }
    const isExact = rules.areAllDecimals || decimals?.isMarked === true;
    if (typeof value === "number" || typeof value === "bigint") {
      const canBeExact = typeof value === "bigint" || Number.isFinite(value);
      return isExact && canBeExact ? this.#decimal(value) : value;
    }
    if (value instanceof Digits) return isExact ? this.#decimal(value.text) : this.#rounded(value);
    if (isDecimal(value)) {
      if (isExact) return value;
      if (value.scale === 0) return wholeNumber(value.units);
      return this.#rounded(new Digits(value.toString(), value.toNumber()));
    }
    if (!Array.isArray(value) && !isPlainObject(value)) return value;
    if (levels === 0) throw tooDeep(rules.maxDepth);
    if (Array.isArray(value)) {
      return value.map((item) => this.#value(item, spellings, decimals, json, levels - 1));
    }
    const fields = spellings ? respelled(value, spellings) : value;
    for (const name of Object.keys(fields)) {
      this.#path.push(name);
      // A field named __proto__ is already the object's own, so this changes no prototype.
      fields[name] = this.#value(
        fields[name],
        spellings?.child(name),
        decimals?.child(name),
        json?.child(name),
        levels - 1,
      );
      this.#path.pop();
    }
    return fields;
  }

  #parse(text: string, json: Node, levels: number): unknown {
    const parsed = looksLikeJson(text) ? this.rules.parse(text, levels) : text;
    if (parsed !== undefined) return parsed;
    if (!json?.isMarked) return text;
    throw new Refusal(
      "UNDECODABLE",
      `the text in the field ${this.#name} is not valid JSON: ` +
        `${new FaultFinder(text).describe(0, text.length)}. ` +
        "Correct the sender, or take the field out of parseJson",
    );
  }

  #decimal(value: string | number | bigint): Decimal {
    try {
      return Decimal.from(value);
    } catch (error) {
      const problem = `the field ${this.#name} is to be a decimal, but ${messageOf(error)}`;
      throw new Refusal("UNDECODABLE", problem);
    }
  }

  #rounded({ text, value }: Digits): unknown {
    const isSafe = typeof value === "bigint" || text.length <= DIGITS_THAT_ALWAYS_FIT;
    if (isSafe || this.notices.hasTold(LOST_DIGITS) || !losesDigits(text)) return value;
    const isWhole = this.#path.length === 0;
    this.notices.tell(
      LOST_DIGITS,
      "",
      `${isWhole ? "a record" : `the field ${this.#name}`} has more digits than a number holds, ` +
        `so it ${typeof value === "string" ? "stays text" : "is rounded"}. To read it exactly, ` +
        `set decimals: ${isWhole ? "true" : `[${this.#name}]`}. Other fields may need that too.`,
    );
    return value;
  }

  get #name(): string {
    return quotedName(this.#path.join("."));
  }
}

/** A field that already has the spelling keeps it, and no field is lost to another. */
function respelled(fields: Record<string, unknown>, spellings: FieldTree): Record<string, unknown> {
  const names = Object.keys(fields);
  if (names.every((name) => (spellings.spellingOf(name) ?? name) === name)) return fields;
  const taken = new Set(names);
  return Object.fromEntries(
    names.map((name) => {
      const spelling = spellings.spellingOf(name) ?? name;
      const newName = taken.has(spelling) ? name : spelling;
      taken.add(newName);
      return [newName, fields[name]];
    }),
  );
}
