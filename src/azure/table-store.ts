import { TableClient, type TransactionAction } from "@azure/data-tables";
import { invariant, messageOf } from "../errors.js";
import type {
  RowRange,
  StoredRow,
  TableStore,
  TableWrite,
  TransactionOutcome,
} from "../ports/table-store.js";
import { RESERVED_COLUMNS } from "../sinks/table/limits.js";
import type { StorageConnection } from "./storage-connection.js";
import {
  RETRIES,
  missingEndpoint,
  openClient,
  serviceCodeOf,
  statusOf,
  withDeadline,
  type Requester,
  type StoreOptions,
} from "./storage-requests.js";
import { entityOf, rowOf } from "./table-entity.js";

const NO_ROW = ["ResourceNotFound", "EntityNotFound"];
const CONFLICTS = ["EntityAlreadyExists", "UpdateConditionNotSatisfied", "ConditionNotMet"];

/** Only these blame the rows. Any other failure, such as a wrong key, must not drop a row. */
const REFUSALS = [
  "DuplicatePropertiesSpecified",
  "EntityTooLarge",
  "InvalidDuplicateRow",
  "InvalidInput",
  "InvalidValueType",
  "KeyValueTooLarge",
  "OutOfRangeInput",
  "PropertiesNeedValue",
  "PropertyNameInvalid",
  "PropertyNameTooLong",
  "PropertyValueTooLarge",
  "RequestBodyTooLarge",
  "TooManyProperties",
];

/**
 * JSON escapes mean the same to the service. Azurite needs them: it garbles a character that spans
 * two network reads, and fails every later transaction after one that holds U+2028.
 */
const asciiBodies: Parameters<TableClient["pipeline"]["addPolicy"]>[0] = {
  name: "asciiBodies",
  sendRequest(request, next) {
    if (typeof request.body === "string") {
      request.body = request.body.replace(
        /[\u0080-\uffff]/g,
        (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`,
      );
      request.headers.delete("content-length");
    }
    return next(request);
  },
};

/** One table of the Table service. Each call or page is one request, unless the table is missing. */
export class AzureTableStore implements TableStore {
  readonly #table: TableClient;
  readonly #request: Requester;

  constructor(table: string, connection: StorageConnection, options: StoreOptions = {}) {
    const resource = `the table "${table}"`;
    this.#table = openTable(resource, table, connection);
    this.#table.pipeline.addPolicy(asciiBodies, { afterPhase: "Serialize" });
    this.#request = (request, signal) => withDeadline(resource, options, request, signal);
  }

  async get(
    partitionKey: string,
    rowKey: string,
    signal?: AbortSignal,
  ): Promise<StoredRow | undefined> {
    try {
      return rowOf(
        await this.#request(
          ({ abortSignal }) =>
            this.#table.getEntity(partitionKey, rowKey, {
              abortSignal,
              disableTypeConversion: true,
            }),
          signal,
        ),
      );
    } catch (error) {
      if (["TableNotFound", ...NO_ROW].includes(serviceCodeOf(error))) return undefined;
      throw error;
    }
  }

  /** A page can be empty and still have a successor, so only a missing token ends the query. */
  async *query(range?: RowRange, signal?: AbortSignal): AsyncIterable<StoredRow> {
    let continuationToken: string | undefined;
    do {
      const page = await this.#page(range && filterOf(range), continuationToken, signal);
      yield* page.rows;
      continuationToken = page.next;
    } while (continuationToken);
  }

  async transact(writes: readonly TableWrite[], signal?: AbortSignal): Promise<TransactionOutcome> {
    invariant(
      new Set(writes.map(({ row }) => row.partitionKey)).size === 1,
      "a transaction has rows of exactly one partition key",
    );
    // The SDK would take such a column for a system field, and lose its value without a word.
    const index = writes.findIndex(({ row }) =>
      Object.keys(row.cells).some((name) => RESERVED_COLUMNS.has(name)),
    );
    if (index >= 0) return { kind: "refused", index, reason: "a column has a reserved name" };
    try {
      return await this.#attempt(writes, signal);
    } catch (error) {
      if (!["TableNotFound", ...NO_ROW].includes(serviceCodeOf(error))) throw error;
    }
    // Nothing remembers that the table exists, so one that was deleted is created again.
    await this.#request(({ abortSignal }) => this.#table.createTable({ abortSignal }), signal);
    return this.#attempt(writes, signal);
  }

  async #attempt(writes: readonly TableWrite[], signal?: AbortSignal): Promise<TransactionOutcome> {
    try {
      const etags = await this.#request(
        ({ abortSignal }) => this.#send(writes, abortSignal),
        signal,
      );
      // The SDK passes off a failure that has no JSON body as a success.
      if (etags.length !== writes.length || !etags.every((etag) => etag !== undefined)) {
        throw new Error("the Table service did not confirm every row of a transaction");
      }
      return { kind: "written", etags };
    } catch (error) {
      const code = serviceCodeOf(error);
      const missedRow = NO_ROW.includes(code) && writes.some(({ kind }) => kind === "replace");
      if (CONFLICTS.includes(code) || missedRow) return { kind: "conflict" };
      if (!REFUSALS.includes(code) && statusOf(error) !== 413) throw error;
      return refusalOf(code || "RequestBodyTooLarge", error, writes.length);
    }
  }

  async #send(
    writes: readonly TableWrite[],
    abortSignal: AbortSignal,
  ): Promise<(string | undefined)[]> {
    const [first] = writes;
    if (first && writes.length === 1) return [(await this.#sendAlone(first, abortSignal)).etag];
    const response = await this.#table.submitTransaction(writes.map(actionOf), { abortSignal });
    return response.subResponses.map(({ etag }) => etag);
  }

  /** A plain request is much less work than a transaction of one, for the SDK and the service. */
  #sendAlone(write: TableWrite, abortSignal: AbortSignal): Promise<{ etag?: string }> {
    const entity = entityOf(write.row);
    switch (write.kind) {
      case "create":
        return this.#table.createEntity(entity, { abortSignal });
      case "upsert":
        return this.#table.upsertEntity(entity, "Replace", { abortSignal });
      case "replace":
        return this.#table.updateEntity(entity, "Replace", { abortSignal, etag: write.etag });
    }
  }

  async #page(
    filter?: string,
    from?: string,
    signal?: AbortSignal,
  ): Promise<{ rows: StoredRow[]; next?: string }> {
    try {
      return await this.#request(async ({ abortSignal }) => {
        const options = { abortSignal, disableTypeConversion: true, queryOptions: { filter } };
        const pages = this.#table.listEntities(options).byPage({ continuationToken: from });
        for await (const page of pages) {
          return { rows: page.map(rowOf), next: page.continuationToken };
        }
        return { rows: [] };
      }, signal);
    } catch (error) {
      if (serviceCodeOf(error) === "TableNotFound") return { rows: [] };
      throw error;
    }
  }
}

function openTable(resource: string, table: string, connection: StorageConnection): TableClient {
  if ("connectionString" in connection) {
    // Plain HTTP is used only where the connection string itself asks for it, as Azurite's does.
    const options = { retryOptions: RETRIES, allowInsecureConnection: true };
    return openClient(resource, () => {
      const client = TableClient.fromConnectionString(connection.connectionString, table, options);
      new URL(client.url);
      return client;
    });
  }
  const { tableServiceUri, credential } = connection;
  if (!tableServiceUri) throw missingEndpoint(resource, "tableServiceUri");
  const options = { retryOptions: RETRIES };
  return openClient(resource, () => new TableClient(tableServiceUri, table, credential, options));
}

function actionOf(write: TableWrite): TransactionAction {
  const entity = entityOf(write.row);
  switch (write.kind) {
    case "create":
      return ["create", entity];
    case "upsert":
      return ["upsert", entity, "Replace"];
    case "replace":
      return ["update", entity, "Replace", { etag: write.etag }];
  }
}

function filterOf({ partitionKey, fromRowKey, throughRowKey }: RowRange): string {
  const bounds = [
    ["PartitionKey eq", partitionKey],
    ["RowKey ge", fromRowKey],
    ["RowKey le", throughRowKey],
  ] as const;
  return bounds
    .flatMap(([test, key]) => (key === undefined ? [] : `${test} '${key.replaceAll("'", "''")}'`))
    .join(" and ");
}

/** In a transaction, the service starts its message with the index of the write that it blames. */
function refusalOf(code: string, error: unknown, writeCount: number): TransactionOutcome {
  if (writeCount === 1) return { kind: "refused", index: 0, reason: code };
  const index = Number(/^(\d+):/.exec(messageOf(error))?.[1]);
  return { kind: "refused", index: index < writeCount ? index : undefined, reason: code };
}
