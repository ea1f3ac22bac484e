import { keyOf, type Key } from "../../values/key.js";
import { valueOf } from "./cells.js";
import { OWN_COLUMNS } from "./column-names.js";
import { unescapeKey } from "./key-text.js";

export interface DecodedEntity<T> {
  /** As `partitionKey` returned it, or the default key's text. */
  readonly partitionKey: Key;
  /** As `rowKey` or `keyBy` returned it, or the default key's text. */
  readonly rowKey: Key;
  /** The row that reached the sink. */
  readonly value: T;
}

/**
 * Undoes a table sink's escaping. Give it a whole entity, as `getEntity` or `listEntities` of
 * `@azure/data-tables` returns it with the default options. `T` is taken on trust.
 */
export function decodeTableEntity<T = unknown>(entity: object): DecodedEntity<T> {
  const columns = entity as Readonly<Record<string, unknown>>;
  const key = (name: "partitionKey" | "rowKey"): Key => {
    const text = columns[OWN_COLUMNS[name]] ?? columns[name];
    if (typeof text === "string") return keyOf(unescapeKey(text));
    throw new TypeError(`the entity has no ${name}. Read it whole, without \`select\`.`);
  };
  return { partitionKey: key("partitionKey"), rowKey: key("rowKey"), value: valueOf(columns) as T };
}
