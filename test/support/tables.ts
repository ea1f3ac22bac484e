import { TableClient } from "@azure/data-tables";

/** Every row, through the SDK alone. A table that does not exist yet has none. */
export async function readTable(connectionString, name) {
  const table = TableClient.fromConnectionString(connectionString, name, {
    allowInsecureConnection: true,
  });
  const rows = [];
  try {
    for await (const row of table.listEntities()) rows.push(row);
  } catch (error) {
    if (error.statusCode !== 404) throw error;
  }
  return rows;
}
