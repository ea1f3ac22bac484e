import { quotedName } from "../field-names.js";
import { FieldTree } from "../fields/field-tree.js";
import { cellValue, isLongNumber, isMissingNumber } from "./cell.js";
import { CodeWatch, isTextColumn } from "./codes.js";
import type { CsvLayout } from "./layout.js";
import { invalidInput, type InputFileOptions } from "../files/record.js";

type Mark = "." | ",";

const NUMBER_WITH_MARKS = /^[+-]?[\d.,][\d.,'’ \u00a0\u202f]{1,60}(?:e[+-]?\d+)?$/i;

/**
 * Numbers with thousands separators, by decimal mark. A plain space separates only in a number that
 * has decimals. So does a third point, since 10.200.100.200 is more likely an IP address.
 */
const GROUPED: Readonly<Record<Mark, RegExp>> = {
  ".": /^[+-]?[1-9]\d{0,2}(?:([,'’\u00a0\u202f])\d{3}(?:\1\d{3})*(?:\.\d+)?|(?: \d{3})+\.\d+)$/,
  ",": /^[+-]?[1-9]\d{0,2}(?:(?:\.\d{3}){1,2}|(?:[\u00a0\u202f]\d{3})+|([. \u00a0\u202f])\d{3}(?:\1\d{3})*,\d+)$/,
};

/**
 * Reads numbers with the decimal mark that their column's other values imply, or else the one that
 * the rest of the file implies. A column that is mostly text implies none: a "1,2" in it is more
 * likely a list. Each cell comes as JSON, in which a number keeps the digits that it was given.
 */
export function createCellReader(
  { delimiter, names, sample }: CsvLayout,
  options: InputFileOptions,
): (text: string, column: number, line: number) => string {
  const declared = [FieldTree.ofPaths(options.text ?? []), options.schemaFields];
  const decimals =
    options.decimals === true ? undefined : FieldTree.ofPaths(options.decimals ?? []);
  const isExact = names.map((name) => isTextColumn(name, [decimals]));
  const isDeclared = names.map((name, index) => !isExact[index] && isTextColumn(name, declared));
  const columns = names.map((_, index) =>
    (isDeclared[index] ? [] : sample)
      .map((cells) => withHyphen(cells[index]!))
      .filter((text) => text && !isMissingNumber(text)),
  );
  const isText = columns.map((cells) => 2 * cells.filter(isNumber).length < cells.length);
  const isNumeric = columns.map((cells, index) => cells.length > 0 && !isText[index]);
  const marks = columns.map(
    (cells, index) => options.decimal ?? (isText[index] ? undefined : commonMark(cells)),
  );
  const shown = new Set(marks.filter((mark) => mark !== undefined));
  const fileMark = shown.size === 1 ? [...shown][0] : undefined;
  const told = new Set<string>();
  const codes = new CodeWatch((name, problem) => {
    const remedy = `If it holds codes, add --text ${quotedName(name)}.`;
    options.notice?.(`${options.name}: ${problem} ${remedy}`);
  });
  const watched = names.map((name, index) => (isExact[index] ? undefined : codes.column(name)));
  for (const name of options.text ?? []) {
    if (names.some((column) => column.toLowerCase() === name.toLowerCase())) continue;
    options.notice?.(`${options.name} has no column ${quotedName(name)}, which --text names.`);
  }

  function tellOnce(topic: string, line: number, message: string): void {
    if (!told.has(topic)) options.notice?.(`${options.name}, line ${line}: ${message}`);
    told.add(topic);
  }

  function settleMark(text: string, column: number, line: number): Mark | undefined {
    const mark = markShownBy(text);
    if (mark) return (marks[column] = mark);
    if (!isAmbiguous(text)) return undefined;
    if (fileMark) return fileMark;
    // Nothing in the file settles the mark. Semicolons between cells suggest a decimal comma, as
    // spreadsheets write it, but other tools use them with a point. So guess only where it is safe.
    if (delimiter === "," || (delimiter !== ";" && text.includes("."))) return ".";
    throw invalidInput(
      options.name,
      line,
      `"${text}" may be ${String(readAs(text, "."))} or ${String(readAs(text, ","))}. ` +
        'Say which mark starts the decimals, with --decimal "." or --decimal ",".',
    );
  }

  /** The cell with a point for its decimal mark and no separators, unless it cannot be a number. */
  function plainOf(text: string, column: number, line: number): string | undefined {
    if (!hasMarks(text)) return text;
    if (isText[column] && !options.decimal) return fileMark === "," ? undefined : text;
    const mark = marks[column] ?? settleMark(text, column, line) ?? ".";
    if (!options.decimal && text.includes(",") && readAs(text, mark) !== undefined) {
      const role = mark === "," ? "decimal mark" : "thousands separator";
      tellOnce(
        role,
        line,
        `the comma in a number is taken for a ${role}. If that is wrong, use --decimal.`,
      );
    }
    return withoutMarks(text, mark);
  }

  function longNumber(plain: string, column: number, line: number): string {
    if (options.decimals === true || isExact[column]) return asJsonNumber(plain);
    const name = quotedName(names[column]!);
    tellOnce(
      `${column} long`,
      line,
      `column ${name} has more digits than a number holds, so this cell stays text. ` +
        `A source reads it exactly with decimals: [${name}].`,
    );
    return `"${plain}"`;
  }

  return (text, column, line) => {
    if (text === "") return "null";
    if (isDeclared[column]) return JSON.stringify(text);
    const plain = plainOf(withHyphen(text), column, line);
    if (plain !== undefined) {
      const value = cellValue(plain);
      if (typeof value === "number") watched[column]?.seeNumber(plain, value);
      if (typeof value !== "string") return asJsonNumber(plain);
      if (isLongNumber(plain)) return longNumber(plain, column, line);
    }
    watched[column]?.seeText(text);
    if (!isNumeric[column]) return JSON.stringify(text);
    const isMissing = isMissingNumber(text);
    tellOnce(
      `${column} ${isMissing}`,
      line,
      `column ${JSON.stringify(names[column])} holds numbers, ` +
        (isMissing
          ? `so "${text}" is read as null.`
          : "but this cell is not a plain one, and stays text."),
    );
    return isMissing ? "null" : JSON.stringify(text);
  };
}

/** JSON has no plus sign, and needs a digit before the point. */
function asJsonNumber(plain: string): string {
  if (plain.charCodeAt(0) >= 0x30) return plain;
  return plain === "-0" ? "0" : plain.replace(/^\+/, "").replace(/^-?(?=\.)/, (sign) => `${sign}0`);
}

/** Replaces the Unicode minus sign, which tables copied from documents have. */
function withHyphen(text: string): string {
  return text.startsWith("\u2212") ? `-${text.slice(1)}` : text;
}

function hasMarks(text: string): boolean {
  return text.charCodeAt(0) <= 0x39 && NUMBER_WITH_MARKS.test(text) && !/^[+-]?\d+$/.test(text);
}

function withoutMarks(text: string, mark: Mark): string | undefined {
  let plain = text;
  if (GROUPED[mark].test(text)) plain = text.replace(mark === "." ? /[^\d.+-]/g : /[^\d,+-]/g, "");
  else if (mark === "," && text.includes(".")) return undefined;
  return mark === "," ? plain.replace(",", ".") : plain;
}

/** A number that is too long for a double comes as its digits. */
function readAs(text: string, mark: Mark): number | bigint | string | undefined {
  const value = cellValue(withoutMarks(text, mark) ?? "") ?? undefined;
  return typeof value === "string" && !isLongNumber(value) ? undefined : value;
}

function isNumber(text: string): boolean {
  return (readAs(text, ".") ?? readAs(text, ",")) !== undefined;
}

function isAmbiguous(text: string): boolean {
  const [withPoint, withComma] = [readAs(text, "."), readAs(text, ",")];
  return withPoint !== undefined && withComma !== undefined && withPoint !== withComma;
}

/**
 * The decimal mark, if the text is a number with only one of the two. "1.234.567" gives none, since
 * it may be a version.
 */
function markShownBy(text: string): Mark | undefined {
  if (!hasMarks(text)) return undefined;
  const fitsPoint = readAs(text, ".") !== undefined;
  const fitsComma = readAs(text, ",") !== undefined;
  if (fitsPoint) return fitsComma ? undefined : ".";
  return fitsComma && text.includes(",") ? "," : undefined;
}

function commonMark(cells: readonly string[]): Mark | undefined {
  const shown = cells.map(markShownBy).filter((mark) => mark !== undefined);
  if (shown.length === 0) return undefined;
  return 2 * shown.filter((mark) => mark === ",").length > shown.length ? "," : ".";
}
