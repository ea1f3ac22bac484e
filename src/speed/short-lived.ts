/**
 * For an object that is made for every row of a batch. While a process warms up, V8 may see all of
 * a literal's objects alive at once. It then puts every later one in its old generation, with all
 * that it refers to, which costs a tenth of the speed. It never does that to a copy, or to a class.
 */
export function shortLived<T extends object>(fields: T): T {
  return { ...fields };
}
