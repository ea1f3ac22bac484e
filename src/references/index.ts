export type { Reference } from "../operators/lookup.js";
export { blobReference, type BlobReferenceOptions } from "./blob.js";
export { tableReference, type TableReferenceOptions } from "./table.js";
