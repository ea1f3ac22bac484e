import { randomUUID } from "node:crypto";
import { TableClient } from "@azure/data-tables";
import { BlobServiceClient } from "@azure/storage-blob";
import type { StorageConnection } from "../../../azure/storage-connection.js";
import {
  openClient,
  serviceCodeOf,
  statusOf,
  withDeadline,
} from "../../../azure/storage-requests.js";
import { hasCode } from "../../../errors.js";
import { isWritten, labelOf, type Need } from "../needs.js";
import { about, connectionFix, type Finding } from "./finding.js";

/**
 * `write` replaces something that does not exist. The service checks access before it looks, so
 * "no such thing" proves the right to write, and nothing has changed.
 */
interface Probe {
  read(abortSignal: AbortSignal): Promise<unknown>;
  write(abortSignal: AbortSignal): Promise<unknown>;
}

const NOTHING_THERE = [404, 412];

export async function checkStorage(
  need: Need,
  connection: StorageConnection,
  timeoutMs: number,
): Promise<Finding> {
  const isTable = need.kind === "table";
  const label = labelOf(need);
  const report = about(need.kind, label);
  let action = "read";
  try {
    const probe = openClient(label, () =>
      (isTable ? tableProbe : blobProbe)(need.name, connection),
    );
    await withDeadline(label, { timeoutMs }, ({ abortSignal }) => probe.read(abortSignal));
    if (!isWritten(need)) return report.ok("can be read");
    action = "write";
    await withDeadline(label, { timeoutMs }, ({ abortSignal }) => probe.write(abortSignal)).catch(
      (error: unknown) => {
        if (!NOTHING_THERE.includes(statusOf(error) ?? 0)) throw error;
      },
    );
    return report.ok("can be read and written");
  } catch (error) {
    if (hasCode(error)) return report.refusal(error, connectionFix(error, need.connection));
    const code = serviceCodeOf(error);
    if (code === "ContainerNotFound" || code === "TableNotFound") {
      const check = `check that the setting ${need.connection} names the right account.`;
      return isWritten(need)
        ? report.warning(
            "does not exist yet, so the right to write it was not checked",
            `The first write creates it. If the app has run before, ${check}`,
          )
        : report.error("does not exist, and a lookup reads it", `Create and fill it, or ${check}`);
    }
    if (statusOf(error) === 401 || statusOf(error) === 403) {
      const role = `Storage ${isTable ? "Table" : "Blob"} Data ${isWritten(need) ? "Contributor" : "Reader"}`;
      return report.error(
        `the service refused to let us ${action} it (${code || statusOf(error)})`,
        "connectionString" in connection
          ? `Put a current key, or a signature that may ${action}, in the setting ${need.connection}.`
          : `Give the identity the role ${role} on the account, and check the account's firewall.`,
      );
    }
    return report.refusal(error, connectionFix(error, need.connection));
  }
}

function blobProbe(name: string, connection: StorageConnection): Probe {
  const options = { retryOptions: { maxTries: 1 } };
  const service =
    "connectionString" in connection
      ? BlobServiceClient.fromConnectionString(connection.connectionString, options)
      : new BlobServiceClient(connection.blobServiceUri ?? "", connection.credential, options);
  const container = service.getContainerClient(name);
  return {
    read: (abortSignal) =>
      container.listBlobsFlat({ abortSignal }).byPage({ maxPageSize: 1 }).next(),
    write: (abortSignal) =>
      container
        .getBlockBlobClient(`onceflow-doctor-${randomUUID()}`)
        .upload("", 0, { abortSignal, conditions: { ifMatch: '"0x1"' } }),
  };
}

function tableProbe(name: string, connection: StorageConnection): Probe {
  const options = { retryOptions: { maxRetries: 0 } };
  const table =
    "connectionString" in connection
      ? TableClient.fromConnectionString(connection.connectionString, name, {
          ...options,
          // The string itself says whether to use TLS.
          allowInsecureConnection: true,
        })
      : new TableClient(connection.tableServiceUri ?? "", name, connection.credential, options);
  const absent = { partitionKey: "onceflow-doctor", rowKey: randomUUID() };
  return {
    read: (abortSignal) => table.listEntities({ abortSignal }).byPage({ maxPageSize: 1 }).next(),
    write: (abortSignal) => table.updateEntity(absent, "Replace", { abortSignal, etag: "*" }),
  };
}
