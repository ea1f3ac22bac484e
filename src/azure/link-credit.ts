// Each poll of `@azure/event-hubs` 6.0 grants the hub a whole prefetch of credit, on top of what
// it has not used. After light traffic the credit is as good as unlimited, so a partition that
// then waits out an outage would pull its whole backlog into memory. No public option stops this.
import type { EventHubConsumerClient } from "@azure/event-hubs";
import type { Connection, Receiver } from "rhea";

/** `credit` is how many more events the hub may send. */
type PartitionLink = Receiver & { readonly credit: number };

interface ClientInternals {
  readonly _context?: { readonly connection?: { readonly _connection?: Connection } };
}

const bounded = new WeakSet<PartitionLink>();

/** Makes each grant on the client's open links top the credit up, rather than add to it. */
export function boundCredit(client: EventHubConsumerClient): void {
  for (const link of partitionLinksOf(client)) {
    if (bounded.has(link)) continue;
    bounded.add(link);
    const grant = link.add_credit.bind(link);
    link.add_credit = (wanted) => grant(Math.max(wanted - link.credit, 0));
  }
}

/** None if the SDK's internals have changed, which a test would show. */
export function partitionLinksOf(client: EventHubConsumerClient): PartitionLink[] {
  const links: PartitionLink[] = [];
  const connection = (client as unknown as ClientInternals)._context?.connection?._connection;
  connection?.each_receiver((link: PartitionLink) => {
    if (link.source?.address?.includes("/Partitions/")) links.push(link);
  });
  return links;
}
