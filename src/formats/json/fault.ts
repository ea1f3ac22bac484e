interface Fault {
  readonly at: number;
  readonly problem: string;
}

type Expected = "value" | "name" | "colon" | "comma";

const SPACE = /[ \t\r\n]*/y;
const SCALAR = /(?:true|false|null|-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?)(?![\w.])/y;
// eslint-disable-next-line no-control-regex -- JSON forbids exactly these in a string.
const STRING_STOP = /["\\\0-\x1f]/g;
const ESCAPE = /\\(?:["\\/bfnrt]|u[\da-fA-F]{4})/y;

/** What other languages write, by how it starts. None of these repeats the sender's data. */
const FOREIGN: readonly (readonly [RegExp, string])[] = [
  [/^'/, "a single quote stands where JSON needs a double one"],
  [/^[“”‘’]/, "a curly quote stands where JSON needs a straight one"],
  [/^\\"/, "a quote is escaped outside any string, as if the JSON were half decoded"],
  [/^(?:\/[/*]|#)/, "a comment starts, which JSON does not allow"],
];
const FOREIGN_VALUES: readonly (readonly [RegExp, string])[] = [
  [/^-?nan\b/i, "a bare NaN stands where JSON needs a number or null"],
  [/^[+-]?inf(?:inity)?\b/i, "a bare Infinity stands where JSON needs a number or null"],
  [/^undefined\b/, "a bare undefined stands where JSON needs null"],
  [/^(?:None|True|False)\b/, "Python's None, True or False stands for null, true or false"],
  [/^(?:null|true|false)\b/i, "null, true or false is not in lower case"],
  [/^-?0\d/, "a number has a leading zero"],
  [/^[+.\d-]/, "a number is not written as JSON writes them"],
  [/^</, "a tag starts, as in XML or HTML"],
  [/^[,}\]]/, "a value is missing"],
  [/^\p{L}/u, "text has no quotes around it"],
];

/** Says where and why parts of a text are not JSON. Ask in order of place. */
export class FaultFinder {
  #line = 1;
  #lineStart = 0;
  #counted = 0;

  constructor(private readonly text: string) {}

  /** As in "at line 2, column 7, a value is missing". */
  describe(start: number, end: number): string {
    const { text } = this;
    const fault = findFault(text.slice(start, end));
    const at = start + fault.at;
    for (; this.#counted < at; this.#counted++) {
      const character = text[this.#counted];
      if (character !== "\n" && (character !== "\r" || text[this.#counted + 1] === "\n")) continue;
      this.#line++;
      this.#lineStart = this.#counted + 1;
    }
    const isLoneComma = end - start === 1 && text[start] === ",";
    const problem = isLoneComma ? "a comma has no record after it" : fault.problem;
    return `at line ${this.#line}, column ${at - this.#lineStart + 1}, ${problem}`;
  }
}

/** The text must be known not to be one JSON value. */
function findFault(text: string): Fault {
  const closers: string[] = [];
  let expected: Expected = "value";
  /** The place of the last bracket, comma or colon, if nothing has followed it. */
  let markAt = -1;
  for (let at = 0; ;) {
    at = endOf(SPACE, text, at);
    const [character, closer, mark] = [text[at], closers.at(-1), text[markAt]];
    if (character === undefined) {
      const open = closer === "]" ? "an array" : "an object";
      return { at, problem: closer ? `the text ends inside ${open}` : "a value is missing" };
    }
    if (character === closer && mark === ",") {
      return { at: markAt, problem: "a trailing comma has nothing after it" };
    }
    markAt = at;
    if (character === closer && (expected === "comma" || mark === "{" || mark === "[")) {
      closers.pop();
      expected = "comma";
    } else if (expected === "comma" && character === "," && closer) {
      expected = closer === "}" ? "name" : "value";
    } else if (expected === "colon" && character === ":") {
      expected = "value";
    } else if (expected === "value" && (character === "{" || character === "[")) {
      closers.push(character === "{" ? "}" : "]");
      expected = character === "{" ? "name" : "value";
    } else if (character === '"' && (expected === "value" || expected === "name")) {
      const end = endOfValidString(text, at);
      if (typeof end !== "number") return end;
      expected = expected === "name" ? "colon" : "comma";
      at = end - 1;
    } else if (expected === "value" && endOf(SCALAR, text, at) > at) {
      expected = "comma";
      at = SCALAR.lastIndex - 1;
    } else {
      return { at, problem: problemOf(text.slice(at, at + 16), expected, closer) };
    }
    at++;
  }
}

function endOf(pattern: RegExp, text: string, at: number): number {
  pattern.lastIndex = at;
  return pattern.test(text) ? pattern.lastIndex : at;
}

function endOfValidString(text: string, start: number): number | Fault {
  for (STRING_STOP.lastIndex = start + 1; STRING_STOP.test(text);) {
    const at = STRING_STOP.lastIndex - 1;
    if (text[at] === '"') return at + 1;
    if (text[at] !== "\\") {
      return {
        at,
        problem: "a string holds a line break or control character that is not escaped",
      };
    }
    STRING_STOP.lastIndex = endOf(ESCAPE, text, at);
    if (STRING_STOP.lastIndex === at) {
      return { at, problem: "a backslash starts no escape, and may need to be doubled" };
    }
  }
  return { at: start, problem: "a string is never closed" };
}

function problemOf(next: string, expected: Expected, closer: string | undefined): string {
  const patterns = expected === "value" ? [...FOREIGN, ...FOREIGN_VALUES] : FOREIGN;
  const known = patterns.find(([pattern]) => pattern.test(next))?.[1];
  if (known) return known;
  if (expected === "value") return "a character cannot start a value";
  if (expected === "name") return "a field's name in double quotes is missing";
  if (expected === "colon") return "a colon is missing after a field's name";
  if (closer === undefined) return "more text follows a whole value";
  return /^[}\]]/.test(next)
    ? "a closing bracket does not match the opening one"
    : "a comma is missing, or a quote inside a string is not escaped";
}
