/** Reference data for `lookup`, from a function that gives rows by key id. */
export const referenceOf = (rows) => ({
  definition: { resource: { kind: "table", name: "Rows", connection: "Storage" }, rows },
});
