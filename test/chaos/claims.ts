// What the claims that pass the proxy reveal, read from their stored bytes.
import { type Claim, framesIn } from "../simulation/checkers/stored-format.js";

const AT_WORK: readonly Claim["doing"][] = ["evaluating", "committing", "delivering"];

/** Follows the claims of every shard, to show how near random kills came to blaming an event. */
export class ClaimWatch {
  /** Claims that another writer replaced while the log still showed their work as undone. */
  abandoned = 0;
  /** The most deaths that were held against one piece of work. */
  mostDeaths = 0;
  /** By shard. */
  readonly #last = new Map<string, Claim>();

  written(shard: string, bytes: Uint8Array): void {
    const claim = framesIn(bytes, `the claim of ${shard}`)[0] as Claim;
    const before = this.#last.get(shard);
    this.#last.set(shard, claim);
    if (before === undefined || before.holder === claim.holder) return;
    if (AT_WORK.includes(before.doing) && claim.batchId === before.batchId) this.abandoned++;
    // A claim counts its own attempt as a death, in case it is one.
    this.mostDeaths = Math.max(this.mostDeaths, (claim.suspicion?.deaths ?? 0) - 1);
  }
}
