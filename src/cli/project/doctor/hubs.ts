import { latestEventPosition } from "@azure/event-hubs";
import { AzureHub } from "../../../azure/event-hub.js";
import {
  createConsumer,
  createProducer,
  type HubConnection,
  resolveHubName,
} from "../../../azure/hub-connection.js";
import { explainFailure } from "../../../azure/hub-errors.js";
import { systemClock } from "../../../azure/system.js";
import { hasCode, OnceflowError } from "../../../errors.js";
import type { Plan } from "../../../pipeline/plan.js";
import type { HubInfo } from "../../../ports/hub.js";
import { distinct, isWritten, labelOf, type Need } from "../needs.js";
import { about, connectionFix, type Finding } from "./finding.js";

const PROVISION = "Run `onceflow infra` and deploy infra/ again";

export interface HubCheck {
  readonly findings: readonly Finding[];
  /** Undefined if the hub could not be described. */
  readonly info?: HubInfo;
}

export async function checkHub(
  need: Need,
  connection: HubConnection,
  plans: readonly Plan[],
  timeoutMs: number,
): Promise<HubCheck> {
  const report = about("hub", labelOf(need));
  const findings: Finding[] = [];
  let info: HubInfo | undefined;
  try {
    const realName = resolveHubName(connection, need.name);
    if (realName.toLowerCase() !== need.name.toLowerCase()) {
      findings.push(
        report.warning(
          `the EntityPath in the setting ${need.connection} puts hub "${realName}" in its place`,
          "Unless that is meant, use the namespace's connection string, which has no EntityPath.",
        ),
      );
    }
    const hub = new AzureHub(need.name, connection, { timeoutMs });
    info = await hub.describe().finally(() => hub.close());
    const { length } = info.partitions;
    findings.push(
      length >= (need.partitions ?? 0)
        ? report.ok(`exists, with ${length} partition(s)`)
        : report.error(
            `has ${length} partition(s), and shuffle.partitions asks for ${need.partitions}`,
            `Lower the option, or give the hub ${need.partitions} partitions. On the Basic and ` +
              "Standard tiers, that means deleting the hub and creating it again.",
          ),
    );
    const target = { need, connection, timeoutMs, partition: info.partitions[0] ?? "0" };
    const groups = distinct([...need.triggerGroups, ...need.fetchGroups]);
    findings.push(...(await Promise.all(groups.map((group) => checkGroup(target, group)))));
    if (isWritten(need)) findings.push(await checkSending(target, plans));
  } catch (error) {
    findings.push(
      hasCode(error, "HUB_NOT_FOUND")
        ? report.error(
            "does not exist",
            `${PROVISION}, or check that the setting ${need.connection} names the right namespace.`,
          )
        : report.refusal(error, connectionFix((error as Error).cause, need.connection)),
    );
  }
  return { findings, info };
}

interface Target {
  readonly need: Need;
  readonly connection: HubConnection;
  readonly partition: string;
  readonly timeoutMs: number;
}

/** Reads from the end with no epoch, which displaces no trigger and moves no checkpoint. */
async function checkGroup(target: Target, group: string): Promise<Finding> {
  const { need, connection, partition } = target;
  const report = about("group", `consumer group "${group}" of ${labelOf(need)}`);
  const isForFetching = need.fetchGroups.some((g) => g.toLowerCase() === group.toLowerCase());
  const client = createConsumer(connection, need.name, group);
  const opened = new Promise<void>((resolve, reject) => {
    client.subscribe(
      partition,
      {
        processEvents: () => Promise.resolve(resolve()),
        processError: (error) => Promise.resolve(reject(error)),
      },
      { startPosition: latestEventPosition, maxWaitTimeInSeconds: 1, skipParsingBodyAsJson: true },
    );
  });
  try {
    await closing(client, target, opened);
    return report.ok("can be read");
  } catch (thrown) {
    const error = explainFailure(thrown, need.name);
    if (hasCode(error, "HUB_NOT_FOUND")) {
      return isForFetching
        ? report.error(
            "does not exist, so a batch that the trigger missed would stop the pipeline",
            `${PROVISION}. The Basic tier has no such group: there, set fetchConsumerGroup: false.`,
          )
        : report.error("does not exist, so the trigger cannot start", `${PROVISION}.`);
    }
    if ((error.cause as { code?: string } | undefined)?.code !== "ReceiverDisconnectedError") {
      return report.refusal(error, connectionFix(error.cause, need.connection));
    }
    return isForFetching
      ? report.error(
          "a trigger or event processor holds it, which locks onceflow's fetches out",
          "Move that reader to another group, or name a free one in `fetchConsumerGroup`.",
        )
      : report.ok("is being read by a trigger or worker");
  }
}

/** Starting a batch opens a sending link, which tests the right to send. Nothing is sent. */
async function checkSending(target: Target, plans: readonly Plan[]): Promise<Finding> {
  const { need, connection } = target;
  const report = about("hub", labelOf(need));
  const client = createProducer(connection, need.name);
  const batch = await closing(client, target, client.createBatch()).catch((error: unknown) => {
    throw explainFailure(error, need.name);
  });
  const outgrown = plans.find(
    ({ stages, settings }) =>
      stages.some(({ kind, hub }) => kind === "shuffle" && hub === need.name) &&
      settings.shuffle.maxChunkBytes > batch.maxSizeInBytes,
  );
  if (!outgrown) return report.ok("can be sent to");
  return report.error(
    `takes events of ${batch.maxSizeInBytes} bytes, and the shuffle may send larger ones`,
    `Set shuffle.maxChunkBytes to 250000 in pipeline "${outgrown.name}", or use the Standard tier.`,
  );
}

/** Waits for `work`, but no longer than the limit, then closes the client. */
async function closing<T>(
  client: { close(): Promise<void> },
  { need, timeoutMs }: Target,
  work: Promise<T>,
): Promise<T> {
  const limited = <R>(promise: Promise<R>): Promise<R> =>
    new Promise((resolve, reject) => {
      const problem = `${labelOf(need)} did not answer in time. Check that it can be reached.`;
      const expire = (): void => reject(new OnceflowError("TIMED_OUT", problem));
      void promise.then(resolve, reject).finally(systemClock.timeout(timeoutMs, expire));
    });
  try {
    return await limited(work);
  } finally {
    // A dead connection may fail to close, and then there is nothing to save.
    await limited(client.close()).catch(() => {});
  }
}
