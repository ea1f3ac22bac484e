import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { OnceflowError } from "../../../errors.js";
import type { Plan } from "../../../pipeline/plan.js";
import { DEFAULT_HUB_CONNECTION, DEFAULT_STORAGE_CONNECTION } from "../../../ports/services.js";
import { createFiles, type Files, listFiles, OWN_ROOT, readFiles } from "../files.js";
import { distinct, labelOf, monitorSettingsOf, type Need, needsOf } from "../needs.js";

export const PARAMETERS_FILE = "pipelines.json";
const MAX_STANDARD_HUBS = 10;
const MAX_STANDARD_PARTITIONS = 32;

/** The template's `pipelines` parameter. infra/types.bicep has the same shape. */
interface Parameters {
  readonly hubs: readonly {
    readonly name: string;
    readonly consumerGroups: readonly string[];
    readonly uses: readonly string[];
    readonly partitions?: number | undefined;
  }[];
  readonly containers: readonly string[];
  readonly tables: readonly string[];
}

export function parametersText(plans: readonly Plan[]): string {
  return `${JSON.stringify(parametersOf(plans), undefined, 2)}\n`;
}

function parametersOf(plans: readonly Plan[]): Parameters {
  const provisioned = (kind: Need["kind"]): Need[] =>
    needsOf(plans).filter((need) => need.kind === kind && isProvisioned(need));
  return {
    hubs: provisioned("hub").map((hub) => ({
      name: hub.name,
      consumerGroups: groupsOf(hub).filter((group) => group.toLowerCase() !== "$default"),
      uses: hub.uses,
      partitions: hub.partitions,
    })),
    containers: provisioned("container").map(({ name }) => name),
    tables: provisioned("table").map(({ name }) => name),
  };
}

function isProvisioned({ kind, connection }: Need): boolean {
  const standard = kind === "hub" ? DEFAULT_HUB_CONNECTION : DEFAULT_STORAGE_CONNECTION;
  return connection.toLowerCase() === standard.toLowerCase();
}

function groupsOf({ triggerGroups, fetchGroups }: Need): string[] {
  return distinct([...triggerGroups, ...fetchGroups]);
}

/** What the templates leave to the user. */
export function notesOn(plans: readonly Plan[]): string[] {
  const notes = needsOf(plans)
    .filter((need) => !isProvisioned(need))
    .map((need) => {
      const groups = groupsOf(need).join(", ");
      const width = need.partitions === undefined ? "" : ` and ${need.partitions} partition(s)`;
      return (
        `${labelOf(need)} is not provisioned, since it uses the connection ${need.connection}. ` +
        `Create it${groups && ` with the consumer groups ${groups}`}${width}, give the app's identity ` +
        "access, and add the connection to `appSettings` in main.bicepparam."
      );
    });
  for (const name of monitorSettingsOf(plans)) {
    notes.push(
      `the setting ${name} is not provisioned. Add it to \`appSettings\` in main.bicepparam.`,
    );
  }
  const { hubs } = parametersOf(plans);
  for (const { name, partitions = 0 } of hubs) {
    if (partitions <= MAX_STANDARD_PARTITIONS) continue;
    notes.push(
      `hub "${name}" needs ${partitions} partitions, and a Standard hub has at most ` +
        `${MAX_STANDARD_PARTITIONS}. Lower shuffle.partitions, or use a tier that allows as many.`,
    );
  }
  const { length } = hubs;
  if (length > MAX_STANDARD_HUBS) {
    notes.push(
      `the app needs ${length} hubs, and a Standard namespace holds ${MAX_STANDARD_HUBS}. ` +
        "Set eventHubsTier to 'Premium' in main.bicepparam, or split the app.",
    );
  }
  return notes;
}

/** How the file differs from the code, a line each. Order and layout do not count. */
export function driftOf(directory: string, plans: readonly Plan[]): string[] {
  const path = join(directory, PARAMETERS_FILE);
  if (!existsSync(path)) return ["the file does not exist"];
  let written: string[];
  try {
    written = entriesOf(JSON.parse(readFileSync(path, "utf8")) as Parameters);
  } catch {
    return ["the file is not as `onceflow infra` wrote it"];
  }
  const wanted = entriesOf(parametersOf(plans));
  return [
    ...wanted.filter((entry) => !written.includes(entry)).map((entry) => `missing: ${entry}`),
    ...written.filter((entry) => !wanted.includes(entry)).map((entry) => `unused: ${entry}`),
  ];
}

function entriesOf({ hubs, containers, tables }: Parameters): string[] {
  return [
    ...hubs.flatMap(({ name, consumerGroups, uses, partitions }) => [
      `hub "${name}" (${uses.toSorted().join(", ")})`,
      ...(partitions === undefined ? [] : [`${partitions} partition(s) of hub "${name}"`]),
      ...consumerGroups.map((group) => `consumer group "${group}" of hub "${name}"`),
    ]),
    ...containers.map((name) => `container "${name}"`),
    ...tables.map((name) => `table "${name}"`),
  ];
}

/** Returns the files that it wrote. A folder with no main.bicep gets the templates too. */
export function writeInfra(directory: string, plans: readonly Plan[]): string[] {
  const hasTemplates = existsSync(join(directory, "main.bicep"));
  const files: Files = hasTemplates ? new Map<string, string>() : templatesFor(dirname(directory));
  const taken = [...files.keys()].find((path) => existsSync(join(directory, path)));
  if (taken !== undefined) {
    throw new OnceflowError(
      "INVALID_INPUT",
      `the templates would replace ${join(directory, taken)}. Choose another folder with --out.`,
    );
  }
  createFiles(directory, files);
  if (driftOf(directory, plans).length === 0) return [...files.keys()];
  writeFileSync(join(directory, PARAMETERS_FILE), parametersText(plans));
  return [...files.keys(), PARAMETERS_FILE];
}

/** The Bicep files, with resources named after the app's folder. */
export function templatesFor(appDirectory: string): Files {
  const root = join(OWN_ROOT, "infra");
  const paths = listFiles(root, ".").filter((path) => /\.bicep$|^bicepconfig\.json$/.test(path));
  const parameters = readFileSync(join(OWN_ROOT, "templates/main.bicepparam"), "utf8");
  return new Map<string, Uint8Array | string>([
    ...readFiles(root, paths),
    ["main.bicepparam", parameters.replace("APP-NAME", appNameOf(appDirectory))],
  ]);
}

/** A name that npm, azd and every Azure resource accept. */
export function appNameOf(directory: string): string {
  const name = basename(directory)
    .normalize("NFKD")
    .replace(/\p{M}/gu, "")
    .toLowerCase()
    .replace(/[^a-z\d]+/g, "-")
    .replace(/^[^a-z]+/, "")
    .slice(0, 24)
    .replace(/-$/, "");
  // npm refuses a package that depends on its own name.
  return name.length < 2 || name === "onceflow" ? "onceflow-app" : name;
}
