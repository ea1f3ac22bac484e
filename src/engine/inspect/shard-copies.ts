import { Turns } from "../../async/turns.js";
import { hasCode } from "../../errors.js";
import { type ShardAddress, ShardPaths } from "../../log/paths.js";
import { DEFAULT_LOG_LIMITS, ShardLog } from "../../log/shard-log.js";
import { stateBytesOf } from "../../log/shard-state.js";
import type { BlobStore } from "../../ports/blob-store.js";
import { SharedRead } from "./shared-read.js";

/** A reader's view of a log. Each record is applied whole, so it is always a committed state. */
export type ShardCopy = Pick<ShardLog, "state" | "lastKind">;

/** Copies of one generation's shards, each brought up to date from its log when it is asked for. */
export class ShardCopies {
  readonly #reads = new Map<string, SharedRead<ShardCopy>>();
  /** The one that was used last comes last. */
  readonly #kept = new Map<string, ShardLog>();
  /** Loads take turns, so that only one shard at a time is in memory beyond the bound. */
  readonly #loads = new Turns();

  constructor(
    private readonly store: BlobStore,
    private readonly maxBytes: number,
  ) {}

  /** It has all that was committed before the call. Use it at once, and do not keep it. */
  fresh(address: ShardAddress): Promise<ShardCopy> {
    const paths = new ShardPaths(address);
    const read = this.#reads.get(paths.prefix) ?? new SharedRead(() => this.#refresh(paths));
    this.#reads.set(paths.prefix, read);
    return read.get();
  }

  async #refresh(paths: ShardPaths): Promise<ShardCopy> {
    const log = (await this.#caughtUp(paths.prefix)) ?? (await this.#load(paths));
    // Only a writer needs these, and they are no part of the state's size.
    log.undelivered = undefined;
    log.state.waiting = [];
    this.#keep(paths.prefix, log);
    return log;
  }

  async #caughtUp(name: string): Promise<ShardLog | undefined> {
    const log = this.#kept.get(name);
    try {
      if (await log?.catchUp()) return log;
    } catch (error) {
      // A load starts from the checkpoint, which may be past the damage.
      if (!hasCode(error, "LOG_DAMAGED")) throw error;
    }
    this.#kept.delete(name);
    return undefined;
  }

  async #load(paths: ShardPaths): Promise<ShardLog> {
    let log: ShardLog | undefined;
    // The queue would hold on to a result.
    await this.#loads.take(async () => {
      log = await ShardLog.load(this.store, paths, DEFAULT_LOG_LIMITS);
    });
    return log as ShardLog;
  }

  #keep(name: string, log: ShardLog): void {
    this.#kept.delete(name);
    this.#kept.set(name, log);
    let bytes = 0;
    for (const { state } of this.#kept.values()) bytes += stateBytesOf(state);
    for (const [oldest, { state }] of this.#kept) {
      if (bytes <= this.maxBytes || oldest === name) return;
      bytes -= stateBytesOf(state);
      this.#kept.delete(oldest);
    }
  }
}
