import type { Plan } from "../../../pipeline/plan.js";
import { counted } from "../../terminal.js";
import { functionsOf, MIB, type Tenant, totalOf, workerOf, type Workload } from "../memory.js";
import { about, type Finding } from "./finding.js";

/** The sizes of Flex Consumption's instances, in MiB. */
const INSTANCE_SIZES = [512, 2048, 4096];

const mib = (bytes: number): string => Math.ceil(bytes / MIB).toLocaleString("en-US");

/** A warning for each function that can outgrow its instance. These are ceilings, so none is an error. */
export function checkFunctionMemory(
  plans: readonly Plan[],
  workload: Workload,
  instanceMib: number | undefined,
): Finding[] {
  const tenantsOf = (plan: Plan): Tenant[] => functionsOf(plan, workload);
  const largest = plans.flatMap(tenantsOf).reduce((a, b) => (bytesOf(b) > bytesOf(a) ? b : a));
  const enough = INSTANCE_SIZES.find((size) => size * MIB >= bytesOf(largest));
  const most = `"${largest.name}" needs the most, up to ${mib(bytesOf(largest))} MiB`;
  const report = about("memory", "memory");
  if (instanceMib === undefined) {
    const problem = `${most}, and instanceMemoryMB in infra/ is not a plain number`;
    return [report.warning(problem, "Give the instance's size with --instance-memory.")];
  }
  const warnings = plans.flatMap((plan) =>
    tenantsOf(plan)
      .filter((tenant) => bytesOf(tenant) > instanceMib * MIB)
      .map((tenant) =>
        about("memory", `function "${tenant.name}"`).warning(
          `${needText(tenant)}, and an instance has ${mib(instanceMib * MIB)}`,
          remedies(plan, tenantsOf, instanceMib, {
            grow: enough === undefined ? undefined : `set instanceMemoryMB to ${enough}`,
            readLess: "maxEventBatchSize and prefetchCount in host.json",
          }),
        ),
      ),
  );
  if (warnings.length > 0) return warnings;
  const saving = enough !== undefined && enough < instanceMib ? `, so ${enough} would do` : "";
  return [report.ok(`every function fits in ${mib(instanceMib * MIB)} MiB; ${most}${saving}`)];
}

/** Nothing says how large a worker's machine is, so without `instanceMib` this only gives the need. */
export function checkWorkerMemory(
  plans: readonly Plan[],
  workload: Workload,
  instanceMib = Infinity,
): Finding[] {
  return plans.map((plan) => {
    const worker = workerOf(plan, workload);
    const report = about("memory", `worker "${plan.name}"`);
    if (bytesOf(worker) <= instanceMib * MIB) return report.ok(needText(worker));
    return report.warning(
      `${needText(worker)}, and it has ${mib(instanceMib * MIB)}`,
      remedies(plan, (changed) => [workerOf(changed, workload)], instanceMib, {
        grow: `give it ${mib(bytesOf(worker))} MiB`,
        readLess: "--batch-size",
      }),
    );
  });
}

function bytesOf({ need }: Tenant): number {
  return totalOf(need);
}

function needText({ shards, need }: Tenant): string {
  return (
    `with ${counted(shards, "shard")} it needs up to ${mib(totalOf(need))} MiB ` +
    `(state ${mib(need.state)}, batches ${mib(need.batches)}, events read ahead ` +
    `${mib(need.events)}, runtime ${mib(need.runtime)})`
  );
}

/** Offers only numbers with which all of the pipeline's tenants fit. */
function remedies(
  plan: Plan,
  tenantsOf: (plan: Plan) => Tenant[],
  instanceMib: number,
  { grow, readLess }: { readonly grow: string | undefined; readonly readLess: string },
): string {
  const fitsWith = (stateMib: number): boolean =>
    tenantsOf({ ...plan, settings: { ...plan.settings, maxStateBytes: stateMib * MIB } }).every(
      (tenant) => bytesOf(tenant) <= instanceMib * MIB,
    );
  let stateMib = 0;
  while ((stateMib + 1) * MIB < plan.settings.maxStateBytes && fitsWith(stateMib + 1)) stateMib++;
  const choices = [
    grow,
    stateMib > 0 &&
      `set maxStateBytes of pipeline "${plan.name}" to ${stateMib} * 1024 * 1024 if \`onceflow ` +
        "status` shows no shard near that",
    `lower maxStepBytes, ${readLess} or the number of partitions`,
  ].filter((choice) => typeof choice === "string");
  return `To make it fit, ${choices.join("; or ")}. See docs/performance.md#memory.`;
}
