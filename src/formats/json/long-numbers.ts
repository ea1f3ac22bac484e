import { DIGITS_THAT_ALWAYS_FIT, losesDigits } from "../digits.js";
import { numbersIn } from "./scan.js";

const STRIDE = DIGITS_THAT_ALWAYS_FIT + 1;
const MAX_DOUBLE_DIGITS = 17;
/** Some feeds are full of doubles with all their digits, and judging each would slow them. */
const ALL_JUDGED = 10_000;
const THEN_ONE_IN = 61;
const POINT = 0x2e;
const QUOTE = 0x22;

/** Gives a test of whether JSON text has a number that JSON.parse would round. */
export function roundingWatch(): (text: string) => boolean {
  let doubles = 0;

  function isRounded(text: string, start: number, end: number): boolean {
    const run = text.slice(start, end);
    const hasExponent = text[end] === "e" || text[end] === "E";
    // A long whole number becomes a bigint.
    if (!hasExponent && !run.includes(".")) return false;
    let first = start;
    while (text[first] === "0" || text[first] === ".") first++;
    const digits = end - first - Number(run.includes(".", first - start));
    if (digits <= MAX_DOUBLE_DIGITS && ++doubles > ALL_JUDGED && doubles % THEN_ONE_IN !== 0) {
      return false;
    }
    return losesDigits(hasExponent ? `${run}e0` : run);
  }

  return (text) => {
    // A run of digits that is long enough to matter cannot lie between two of these places.
    for (let at = STRIDE - 1; at < text.length; at += STRIDE) {
      if (!isInNumber(text.charCodeAt(at))) continue;
      let start = at;
      let end = at + 1;
      while (start > 0 && isInNumber(text.charCodeAt(start - 1))) start--;
      while (end < text.length && isInNumber(text.charCodeAt(end))) end++;
      at = end - 1;
      if (end - start < STRIDE || text.charCodeAt(start - 1) === QUOTE) continue;
      if (isRounded(text, start, end)) return hasRoundedNumber(text);
    }
    return false;
  };
}

function isInNumber(code: number): boolean {
  return code <= 0x39 && (code >= 0x30 || code === POINT);
}

/** The slow way, which knows a number from digits in a string. */
function hasRoundedNumber(text: string): boolean {
  for (const [digits] of numbersIn(text)) {
    if (digits.length >= STRIDE && /[.e]/i.test(digits) && losesDigits(digits)) return true;
  }
  return false;
}
