import { Option } from "commander";
import type { LocalHubOptions } from "../../local/hub/index.js";
import { DEFAULT_RETENTION } from "../../local/hub/retention.js";
import { wholeNumber } from "../flags.js";
import { say } from "../operate/output.js";

const MIB = 1024 * 1024;
const FLAG = "--max-partition-mib";

export function partitionSizeOption(): Option {
  return new Option(`${FLAG} <size>`, "what a partition keeps before it drops its oldest events")
    .argParser(wholeNumber(1, 65_536))
    .default(DEFAULT_RETENTION.maxBytesPerPartition / MIB);
}

/** The local hub's size limit, and a warning whenever a partition starts to lose events to it. */
export function partitionSizeOf(
  mebibytes: number,
): Pick<LocalHubOptions, "retention" | "onOverflow"> {
  return {
    retention: { maxBytesPerPartition: mebibytes * MIB },
    onOverflow: (hub, partition) =>
      say(
        `Warning: partition ${partition} of the local hub "${hub}" has passed ${mebibytes} MiB, so ` +
          `it is dropping its oldest events, read or not. To keep more, raise ${FLAG}.`,
      ),
  };
}
