export interface ShardId {
  readonly stage: string;
  readonly partition: string;
}

export interface ShardAddress extends ShardId {
  readonly pipeline: string;
  readonly generation: number;
}

export function shardIdOf({ stage, partition }: ShardId): ShardId {
  return { stage, partition };
}

export function manifestPath(pipeline: string): string {
  return `${pipeline}/manifest`;
}

export function generationPrefix(pipeline: string, generation: number): string {
  return `${pipeline}/${generation}/`;
}

/** Dead letters lie outside the generations, since they outlive both clean-up and resets. */
export function deadLetterPrefix(pipeline: string): string {
  return `${pipeline}/dead-letters/`;
}

/** A shard's name within its pipeline. */
export function shardName({ stage, partition }: ShardId): string {
  return `${stage}/${partition}`;
}

/** How messages name a shard. */
export function shardLabel(shard: ShardId & { readonly pipeline: string }): string {
  return `${shard.pipeline}/${shardName(shard)}`;
}

/** Pads a number so that names sort in its order. */
export function padded(count: number): string {
  return String(count).padStart(12, "0");
}

/**
 * Clean-up frees old names. Were they predictable, a writer that had been paused could create a
 * segment again and commit a second history to it, so each name has a token that is never reused.
 */
export function indexedName(index: number, token: string): string {
  return `${padded(index)}-${token}`;
}

/** NaN for a name or path that `indexedName` did not make. */
export function indexOf(name: string): number {
  return Number(/(?:^|\/)(\d{12,})-\w+$/.exec(name)?.[1]);
}

export class ShardPaths {
  readonly prefix: string;
  readonly checkpoint: string;
  readonly claim: string;

  constructor({ pipeline, generation, stage, partition }: ShardAddress) {
    const shard = `${stage}/${encodeURIComponent(partition)}`;
    this.prefix = `${generationPrefix(pipeline, generation)}${shard}/`;
    this.checkpoint = `${this.prefix}checkpoint`;
    this.claim = `${this.prefix}claim`;
  }

  segment(name: string): string {
    return `${this.prefix}log/${name}`;
  }

  /** A segment starts from the snapshot with the same name. */
  snapshot(name: string): string {
    return `${this.prefix}snapshots/${name}`;
  }

  spill(name: string): string {
    return `${this.prefix}spill/${name}`;
  }
}
