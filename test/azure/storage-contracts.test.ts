import { afterAll, beforeAll } from "vitest";
import { AzureBlobStore } from "../../src/azure/blob-store.js";
import { AzureTableStore } from "../../src/azure/table-store.js";
import { startAzurite } from "../../src/local/azurite.js";
import { describeBlobStoreContract } from "../contracts/blob-store-contract.js";
import { describeTableStoreContract } from "../contracts/table-store-contract.js";

let azurite;
let count = 0;
beforeAll(async () => void (azurite = await startAzurite()));
afterAll(() => azurite?.close());

describeBlobStoreContract("Azurite", () => new AzureBlobStore(`container${count++}`, azurite));
describeTableStoreContract("Azurite", () => new AzureTableStore(`Table${count++}`, azurite));
