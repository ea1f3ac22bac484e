/**
 * Numbers that change little, such as times and sequence numbers. Each is stored as its difference
 * from the one before, the first counted from 0, and a run of equal differences as
 * `[difference, length]`. A number that no difference gives exactly, such as Infinity, is text.
 */
export type NumberColumn = (number | string | [difference: number, length: number])[];

/** Shorter runs take longer to write and to read than their differences do. */
const SHORTEST_RUN = 8;

export function toNumberColumn(numbers: Float64Array): NumberColumn {
  const column: NumberColumn = [];
  for (let start = 0, end = 1; start < numbers.length; start = end++) {
    const before = start === 0 ? 0 : numbers[start - 1]!;
    const number = numbers[start]!;
    const difference = number === before ? 0 : number - before;
    if (!Number.isFinite(difference) || before + difference !== number) {
      column.push(String(number));
      continue;
    }
    while (end < numbers.length && numbers[end - 1]! + difference === numbers[end]) end++;
    // V8 writes a number quicker if it knows that it is a small integer.
    const entry = (difference | 0) === difference ? difference | 0 : difference;
    if (end - start >= SHORTEST_RUN) column.push([entry, end - start]);
    else for (let index = start; index < end; index++) column.push(entry);
  }
  return column;
}

/** Throws unless the column holds exactly `length` numbers. */
export function fromNumberColumn(column: NumberColumn, length: number): Float64Array {
  const numbers = new Float64Array(length);
  let count = 0;
  let number = 0;
  for (const entry of column) {
    if (typeof entry === "number") numbers[count++] = number += entry;
    else if (typeof entry === "string") numbers[count++] = number = Number(entry);
    else if (count + entry[1] > length) throw wrongLength();
    else for (let left = entry[1]; left > 0; left--) numbers[count++] = number += entry[0];
  }
  if (count !== length) throw wrongLength();
  return numbers;
}

function wrongLength(): Error {
  return new Error("a column of numbers has the wrong length");
}
