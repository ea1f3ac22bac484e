export { decodeTableEntity, type DecodedEntity } from "./decode.js";
export { tableSink, type TableSinkOptions } from "./table-sink.js";
