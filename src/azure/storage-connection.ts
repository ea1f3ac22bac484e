import type { TokenCredential } from "@azure/identity";

/** How to reach a storage account: by a connection string, or by endpoints and an identity. */
export type StorageConnection =
  | { connectionString: string }
  | { blobServiceUri?: string; tableServiceUri?: string; credential: TokenCredential };
