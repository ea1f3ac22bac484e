export { decodeTableEntity, isTombstone, tableKeys } from "./entities.js";
export { tableSink, type TableSinkOptions } from "./table-sink.js";
