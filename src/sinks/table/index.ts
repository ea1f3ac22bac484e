export { decodeTableEntity } from "./decode.js";
export { tableSink, type TableSinkOptions } from "./table-sink.js";
