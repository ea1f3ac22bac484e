import type { Reference } from "../operators/stateless/lookup.js";
import type { TableRow } from "../ports/table-store.js";
import { cellsOf, valueOf } from "../sinks/table/cells.js";
import { OWN_COLUMNS } from "../sinks/table/column-names.js";
import { type DecodedEntity, decodeTableEntity } from "../sinks/table/decode.js";
import { isTombstone } from "../sinks/table/entities.js";
import { escapeKey } from "../sinks/table/key-text.js";
import { checkTableName } from "../sinks/table/limits.js";
import { checkOptionNames, checkSyncFunction } from "../options/checks.js";
import { type Key, keyIdOf } from "../values/key.js";
import { toPlainJson } from "../values/plain-json.js";
import {
  type AllRows,
  type AnyDuplicates,
  cachedReference,
  OPTION_NAMES,
  type ReferenceOptions,
  settingsOf,
  type ValidFrom,
} from "./reference.js";
import { RowIndex } from "./row-index.js";

interface RowKeys {
  readonly partitionKey: Key;
  readonly rowKey: Key;
}

export interface TableReferenceOptions<Row> extends ReferenceOptions {
  /** Default: the row key, which is text unless a `tableSink` wrote the row under another type. */
  readonly key?: (row: Row, keys: RowKeys) => Key | undefined;
  /** When a row takes over from its key's earlier one. An event finds the row of its own time. */
  readonly validFrom?: (row: Row, keys: RowKeys) => ValidFrom | Key;
}

/** A whole Azure table as reference data for `lookup`. `Row` is taken on trust. */
export function tableReference<Row = Record<string, unknown>>(
  table: string,
  options?: TableReferenceOptions<Row>,
): Reference<Row>;
/** The same, where an event finds every row of its key. */
export function tableReference<Row = Record<string, unknown>>(
  table: string,
  options: AnyDuplicates<TableReferenceOptions<Row>> & AllRows,
): Reference<Readonly<Row>[], never>;
export function tableReference<Row>(
  table: string,
  options: AnyDuplicates<TableReferenceOptions<Row>> = {},
): Reference<unknown> {
  checkTableName(table, "tableReference");
  const where = `tableReference("${table}")`;
  checkOptionNames(options, OPTION_NAMES, where);
  const settings = settingsOf(options, where);
  const { connection } = settings;
  const { key, validFrom } = options;
  if (key !== undefined) checkSyncFunction(key, `${where}, key`);

  const resource = { kind: "table", name: table, connection, hasKey: key !== undefined } as const;
  return cachedReference(resource, settings, async (services, _before, { signal, progressed }) => {
    const notice = (message: string): void => services.logger.warn(message);
    const index = new RowIndex(`table "${table}"`, settings, notice);
    let count = 0;
    for await (const stored of services.table(table, connection).query(undefined, signal)) {
      progressed();
      if (isTombstone(stored.cells)) continue;
      const { value, ...keys } = decode<Row>(stored);
      index.charge(Buffer.byteLength(toPlainJson(value)) + stored.rowKey.length);
      const keyOf = (): unknown => (key ? key(value, keys) : keys.rowKey);
      index.add(value, keyOf, `row ${++count}`, () => validFrom?.(value, keys));
    }
    return { rows: index.finish() };
  });
}

/** Only a sink escapes its keys. In anyone else's, "^2F" and "~n7" stand for themselves. */
function decode<Row>({ partitionKey, rowKey, cells }: TableRow): DecodedEntity<Row> {
  if (OWN_COLUMNS.owner in cells) return decodeTableEntity({ ...cells, partitionKey, rowKey });
  return { partitionKey, rowKey, value: valueOf(cells) as Row };
}

/** The stored row that reads back as this value, with these keys, at this place in the table. */
export function entityFor(
  value: unknown,
  keys: { readonly partitionKey: unknown; readonly rowKey: unknown },
  ordinal: number,
): TableRow {
  const cells = {
    ...cellsOf(value),
    [OWN_COLUMNS.owner]: "file",
    [OWN_COLUMNS.partitionKey]: escapeKey(keyIdOf(keys.partitionKey)),
    [OWN_COLUMNS.rowKey]: escapeKey(keyIdOf(keys.rowKey)),
  };
  return { partitionKey: "file", rowKey: String(ordinal).padStart(12, "0"), cells };
}
