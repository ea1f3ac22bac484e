import type { Manifest } from "../../log/manifest.js";
import { formatOf, ownerOfOldCells } from "../../log/old-cells.js";
import type { ShardState } from "../../log/shard-state.js";
import { applyChanges, emptyStep, type StepData } from "../../log/step-data.js";
import { ledgerName, ownerOfLedger } from "../../pipeline/ledgers.js";
import { nodesOfKind } from "../../pipeline/nodes.js";
import type { Plan } from "../../pipeline/plan.js";
import { decodeValue, encodeValue } from "../../values/storable.js";
import { followName } from "../deploy/former-names.js";

/**
 * What a shard holds for a deployed step or its ledger. The shard may not have been upgraded yet, so
 * names are followed, and the cells may be of any version.
 */
export function heldFor(manifest: Manifest, { head, steps }: ShardState, step: string): StepData[] {
  const versions = { from: head.planVersion, to: manifest.planVersion };
  const nameNow = (stored: string): string | undefined => {
    const ledger = ownerOfLedger(stored);
    const name = followName(
      manifest,
      ledger?.consumer ?? ownerOfOldCells(stored) ?? stored,
      versions,
    );
    return ledger && name ? ledgerName({ ...ledger, consumer: name }) : name;
  };
  return [...steps].filter(([name]) => nameNow(name) === step).map(([, data]) => data);
}

/** The same, with all cells in the present format. No `migrate` runs. */
export function storedFor(
  plan: Plan,
  manifest: Manifest,
  state: ShardState,
  step: string,
): StepData[] {
  return heldFor(manifest, state, step).map((data) => converted(plan, data));
}

function converted(plan: Plan, data: StepData): StepData {
  const { shape, watermarkMs } = data;
  const cellFormat = nodesOfKind(plan.nodes, "stateful").find(
    ({ definition }) => definition.layout === shape.layout,
  )?.definition.cellFormat;
  if (cellFormat === undefined || cellFormat.version <= formatOf(shape)) return data;

  const result = { ...emptyStep({ ...shape, format: cellFormat.version }), watermarkMs };
  const unchanged = { step: "", watermarkMs, droppedBuckets: [] };
  for (const [bucket, cells] of data.buckets) {
    for (const [key, text] of cells) {
      const replacements = cellFormat.convert([bucket, key, decodeValue(text)], formatOf(shape));
      const buckets = Array.from(replacements, ([newBucket, newKey, value]) => {
        return [newBucket, [newKey, encodeValue(value, "converted state")]] as const;
      });
      applyChanges(result, { ...unchanged, buckets });
    }
  }
  return result;
}
