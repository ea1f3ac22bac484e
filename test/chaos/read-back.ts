// Reads storage as any other program would: with the Azure SDKs alone, and past the proxy.
import { text } from "node:stream/consumers";
import { BlobServiceClient } from "@azure/storage-blob";
import { readTable } from "../support/tables.js";
import type { Receipt, TotalsRow } from "./judge.js";

export async function readTotals(connectionString: string): Promise<TotalsRow[]> {
  const rows = await readTable(connectionString, "Totals");
  return rows.map(({ rowKey, payments, amount, idSum }) => ({
    account: String(rowKey),
    payments: Number(payments),
    amount: Number(amount),
    idSum: Number(idSum),
  }));
}

export async function readReceipts(connectionString: string): Promise<Receipt[]> {
  const service = BlobServiceClient.fromConnectionString(connectionString);
  const container = service.getContainerClient("receipts");
  const receipts: Receipt[] = [];
  for await (const { name } of container.listBlobsFlat()) {
    const { readableStreamBody } = await container.getBlobClient(name).download();
    for (const line of (await text(readableStreamBody!)).split("\n")) {
      if (line !== "") receipts.push(JSON.parse(line));
    }
  }
  return receipts;
}
