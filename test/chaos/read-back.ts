// Reads storage as any other program would: with the Azure SDKs alone, and past the proxy.
import { text } from "node:stream/consumers";
import { BlobServiceClient } from "@azure/storage-blob";
import { readTable } from "../support/tables.js";
import type { Receipt, TotalsRow, WindowRow } from "./judge.js";

export async function readTotals(connectionString: string): Promise<TotalsRow[]> {
  const rows = await readTable(connectionString, "Totals");
  return rows.map(({ rowKey, payments, amount, idSum }) => ({
    account: String(rowKey),
    payments: Number(payments),
    amount: Number(amount),
    idSum: Number(idSum),
  }));
}

/** The pipeline's blobs. They never change, so each is downloaded once, however often we look. */
export class BlobReader {
  readonly #service: BlobServiceClient;
  readonly #linesByUrl = new Map<string, unknown[]>();

  constructor(connectionString: string) {
    this.#service = BlobServiceClient.fromConnectionString(connectionString);
  }

  receipts(): Promise<Receipt[]> {
    return this.#linesIn("receipts");
  }

  async windows(): Promise<WindowRow[]> {
    type Line = { key: string; windowStart: string; payments: number; amount: number };
    return (await this.#linesIn<Line>("windows")).map(({ key, windowStart, payments, amount }) => ({
      account: key,
      startMs: Date.parse(windowStart),
      payments,
      amount,
    }));
  }

  deadLetters(): Promise<{ code: string }[]> {
    return this.#linesIn("onceflow", "billing/dead-letters/");
  }

  async #linesIn<Line>(containerName: string, prefix = ""): Promise<Line[]> {
    const container = this.#service.getContainerClient(containerName);
    if (!(await container.exists())) return [];
    const blobs: Line[][] = [];
    for await (const { name } of container.listBlobsFlat({ prefix })) {
      const blob = container.getBlobClient(name);
      if (!this.#linesByUrl.has(blob.url)) {
        const lines = (await text((await blob.download()).readableStreamBody!)).split("\n");
        this.#linesByUrl.set(
          blob.url,
          lines.flatMap((line) => (line ? [JSON.parse(line)] : [])),
        );
      }
      blobs.push(this.#linesByUrl.get(blob.url) as Line[]);
    }
    return blobs.flat();
  }
}
