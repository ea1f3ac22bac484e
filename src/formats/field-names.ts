import { isDecimal } from "../values/decimal.js";

const MAX_FIELDS_SHOWN = 40;
const MAX_NAME_CHARACTERS = 80;
const MAX_DEPTH = 3;

/** A record's field names, for a message about a mistyped one. It shows no values. */
export function listFields(record: unknown): string | undefined {
  const paths = pathsIn(record, MAX_DEPTH);
  if (paths.length === 0) return undefined;
  const more = paths.length - MAX_FIELDS_SHOWN;
  return paths.slice(0, MAX_FIELDS_SHOWN).join(", ") + (more > 0 ? ` and ${more} more` : "");
}

function pathsIn(value: unknown, levelsLeft: number): string[] {
  if (
    levelsLeft === 0 ||
    Object.prototype.toString.call(value) !== "[object Object]" ||
    isDecimal(value)
  )
    return [];
  return Object.entries(value as object).flatMap(([name, item]) => {
    const shown = /^[\p{L}\p{N}_$]{1,80}$/u.test(name) ? name : quotedName(name);
    const inner = pathsIn(item, levelsLeft - 1);
    return inner.length === 0 ? [shown] : inner.map((path) => `${shown}.${path}`);
  });
}

/** Quotes show a stray space, and an escape shows a character that prints as nothing. */
export function quotedName(name: string): string {
  const text = JSON.stringify(name.slice(0, MAX_NAME_CHARACTERS));
  return text.replace(/(?! )[\p{Z}\p{Cf}]/gu, (character) => {
    return `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`;
  });
}

/** The same for names that differ only in letter case, spaces, hyphens and underscores. */
export function looseName(name: string): string {
  return name.toLowerCase().replace(/[\s_-]/g, "");
}

export function isPlainObject(value: unknown): value is Record<string, unknown> {
  return (
    typeof value === "object" && value !== null && Object.getPrototypeOf(value) === Object.prototype
  );
}
