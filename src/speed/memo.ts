const MAX_ENTRIES = 1024;
const MAX_TEXT_CHARACTERS = 256;

/** Remembers recent results of a pure function that hot paths call with the same few arguments. */
export function memo<A extends string | number, R>(
  compute: (argument: A) => R,
): (argument: A) => R {
  const results = new Map<A, R>();
  return (argument) => {
    let result = results.get(argument);
    if (result !== undefined) return result;
    result = compute(argument);
    if (results.size === MAX_ENTRIES) results.clear();
    if (typeof argument === "number" || argument.length <= MAX_TEXT_CHARACTERS) {
      results.set(argument, result);
    }
    return result;
  };
}

/** Formatting a date costs more than all the rest of a small row, and a window's rows share two. */
export const isoText = memo((timeMs: number) => new Date(timeMs).toISOString());
