import { AzureBlobStore } from "../../../azure/blob-store.js";
import type { StorageConnection } from "../../../azure/storage-connection.js";
import { refusalOfWidth } from "../../../engine/shuffle/width.js";
import { readManifest } from "../../../log/manifest.js";
import type { Plan, Stage } from "../../../pipeline/plan.js";
import type { HubInfo } from "../../../ports/hub.js";
import { about, connectionFix, type Finding } from "./finding.js";

/** Whether what a pipeline has stored can be read, and belongs to the hubs that are there now. */
export async function checkLog(
  plan: Plan,
  connection: StorageConnection,
  describe: (stage: Stage) => HubInfo | undefined,
  timeoutMs: number,
): Promise<Finding> {
  const report = about("log", `pipeline "${plan.name}"`);
  try {
    const store = new AzureBlobStore(plan.settings.container, connection, { timeoutMs });
    const manifest = await readManifest(store, plan.name);
    if (!manifest) return report.ok("has not run here yet");
    const refusal = refusalOfWidth(plan, manifest);
    if (refusal) return report.refusal(refusal, "Until then, this code is refused.");
    const replaced = plan.stages.find((stage) => {
      const then = manifest.stages.find(({ name }) => name === stage.name);
      const now = describe(stage);
      return then && now && then.hubCreatedAtMs !== now.createdAtMs;
    });
    if (!replaced) return report.ok("has run here, and its manifest is sound");
    return report.error(
      `its log is of an earlier hub "${replaced.hub}", so it will stop with HUB_RECREATED`,
      `Check the setting ${replaced.connection}. If it is right, start over with \`onceflow reset\`.`,
    );
  } catch (error) {
    return report.refusal(error, connectionFix(error, plan.settings.connection));
  }
}
