/** A hub that an app reads or writes, with every consumer group that it uses there. */
export interface HubNeed {
  readonly name: string;
  readonly consumerGroups: readonly string[];
  /** The partition count of a shuffle hub, if the pipeline sets `shuffle.partitions`. */
  readonly partitions?: number | undefined;
}

/**
 * What a supervised host tells its parent. After `loaded` it waits for the message "start", so
 * that the parent can create the hubs. The message "stop" ends it, on Windows too.
 */
export type HostMessage =
  | { readonly kind: "loaded"; readonly hubs: readonly HubNeed[] }
  | { readonly kind: "ready"; readonly url: string | undefined };
