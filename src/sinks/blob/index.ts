export { blobSink, type BlobSinkOptions } from "./blob-sink.js";
export type { ColumnType } from "./grid.js";
