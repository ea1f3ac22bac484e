import { buffer } from "node:stream/consumers";
import { messageOf } from "../../errors.js";
import { invalidInput } from "../../formats/files/record.js";
import { nodesOfKind } from "../../pipeline/nodes.js";
import type { Plan } from "../../pipeline/plan.js";
import type { TableStore } from "../../ports/table-store.js";
import type { ReferenceResource } from "../../references/reference.js";
import { entityFor } from "../../references/table.js";
import { fieldsOf } from "../../sinks/fields.js";
import type { MemoryServices } from "../../testing/memory-services.js";
import { bytesOf, checkFiles, invalidUse, nameOfFile, readRecords } from "../input-files.js";
import { readJsonBody } from "../partition-key.js";

type Say = (message: string) => void;

/** Puts each `--reference <name>=<file>` where the pipeline's lookups will look for it. */
export async function loadReferences(
  plan: Plan,
  flags: readonly string[],
  services: MemoryServices,
  say: Say,
): Promise<void> {
  const needed = nodesOfKind(plan.nodes, "transform").flatMap(
    ({ resources = [] }) => resources as readonly ReferenceResource[],
  );
  const labels = [...new Set(needed.map(labelOf))];
  const paths = new Map<string, string>();
  for (const flag of flags) {
    // A blob's name may itself hold "=".
    const label = labels.find((known) => flag.toLowerCase().startsWith(`${known.toLowerCase()}=`));
    if (label === undefined || paths.has(label)) {
      throw invalidUse(
        `--reference ${flag}: ` +
          (labels.length === 0
            ? "the pipeline has no lookup. Remove the flag."
            : `write <name>=<file>, once for each of ${labels.join(", ")}.`),
      );
    }
    paths.set(label, flag.slice(label.length + 1));
  }
  const missing = labels.filter((label) => !paths.has(label));
  if (missing.length > 0) {
    throw invalidUse(
      "the pipeline looks up reference data, and `run` reads nothing from Azure. Add " +
        `${missing.map((label) => `--reference ${label}=<file>`).join(" ")}.`,
    );
  }
  await checkFiles([...paths.values()]);

  for (const [label, path] of paths) {
    const uses = needed.filter((resource) => labelOf(resource) === label);
    const { name, blob } = uses[0] as ReferenceResource;
    const needsRowKey = uses.some((resource) => !resource.hasKey);
    if (blob === undefined) await fillTable(services.table(name), path, needsRowKey, say);
    else await services.blobs(name).create(blob, await buffer(bytesOf(path)));
  }
}

function labelOf({ name, blob }: ReferenceResource): string {
  return blob === undefined ? name : `${name}/${blob}`;
}

async function fillTable(
  table: TableStore,
  path: string,
  needsRowKey: boolean,
  say: Say,
): Promise<void> {
  let count = 0;
  let firstField: string | undefined;
  for await (const records of readRecords(path, { notice: say })) {
    for (const { body, line } of records) {
      try {
        for (const record of readJsonBody(body)) {
          const fields = fieldsOf(record) ?? [];
          const named = (name: RegExp): unknown => fields.find(([field]) => name.test(field))?.[1];
          const given = textOf(named(/^rowkey$/i));
          if (needsRowKey && given === undefined && firstField === undefined) {
            firstField = fields[0]?.[0] ?? "";
            say(
              `${path} has no field rowKey, so "${firstField}" is taken for the table's row key.`,
            );
          }
          const rowKey = given ?? fields.find(([field]) => field === firstField)?.[1] ?? null;
          const keys = { partitionKey: textOf(named(/^partitionkey$/i)) ?? "", rowKey };
          const row = entityFor(record, keys, count++);
          const outcome = await table.transact([{ kind: "upsert", row }]);
          if (outcome.kind === "refused") throw new Error(outcome.reason);
        }
      } catch (error) {
        throw invalidInput(nameOfFile(path), line, `not a table row: ${messageOf(error)}.`);
      }
    }
  }
}

/** A table's own keys are text, even where a CSV file makes them look like numbers. */
function textOf(value: unknown): unknown {
  return typeof value === "number" || typeof value === "bigint" ? String(value) : value;
}
