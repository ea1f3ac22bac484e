export type { SqlSinkOptions } from "./options.js";
export { sqlSink } from "./sql-sink.js";
