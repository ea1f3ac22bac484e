// Reads storage as any other program would: with the Azure SDKs alone.
import { text } from "node:stream/consumers";
import { TableClient } from "@azure/data-tables";
import { BlobServiceClient } from "@azure/storage-blob";
import type { Flight } from "../functions/flight.js";
import type { DailyRow } from "./check.js";

export async function readArchive(connectionString: string): Promise<Flight[]> {
  const container = containerOf(connectionString, "archive");
  const flights: Flight[] = [];
  for await (const { name } of container.listBlobsFlat()) {
    const { readableStreamBody } = await container.getBlobClient(name).download();
    const lines = readableStreamBody ? (await text(readableStreamBody)).split("\n") : [];
    for (const line of lines) if (line !== "") flights.push(JSON.parse(line) as Flight);
  }
  return flights;
}

export async function readDailyDelays(connectionString: string): Promise<DailyRow[]> {
  const table = TableClient.fromConnectionString(connectionString, "DailyDelays", {
    allowInsecureConnection: true,
  });
  const rows: DailyRow[] = [];
  type Columns = { key: string; windowStart: Date; flights: number; delay: number };
  for await (const { key, windowStart, flights, delay } of table.listEntities<Columns>()) {
    rows.push({ origin: key, day: windowStart.toISOString().slice(0, 10), flights, delay });
  }
  return rows;
}

/** How many of a hub's events the Functions host has checkpointed as handled. */
export async function countHandled(connectionString: string, hub: string): Promise<number> {
  const container = containerOf(connectionString, "azure-webjobs-eventhub");
  if (!(await container.exists())) return 0;
  const prefix = `127.0.0.1/${hub}/$default/checkpoint/`;
  let handled = 0;
  for await (const { metadata } of container.listBlobsFlat({ prefix, includeMetadata: true })) {
    handled += Number(metadata?.sequencenumber) + 1;
  }
  return handled;
}

function containerOf(connectionString: string, name: string) {
  return BlobServiceClient.fromConnectionString(connectionString).getContainerClient(name);
}
