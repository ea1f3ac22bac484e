import fs from "node:fs";
import path from "node:path";
import { OnceflowError } from "../../errors.js";
import { AmqpError, entityNotFound } from "./amqp-error.js";
import { damaged } from "./partition-files.js";
import { PartitionStore } from "./partition-store.js";
import type { Retention } from "./retention.js";

/** The service's rule. It leaves no way to name a path outside the directory. */
const NAME = /^[a-z0-9]([a-z0-9._-]*[a-z0-9])?$/i;
/** The service allows 256, but a folder's name has to hold this and a suffix. */
const MAX_HUB_NAME_LENGTH = 250;
const MAX_GROUP_NAME_LENGTH = 50;
const MAX_PARTITIONS = 1024;
const DEFAULT_GROUP = "$default";
const FOLDER_SUFFIX = ".hub";
const DESCRIPTION_FILE = "hub.json";
const FORMAT_VERSION = 1;

export interface HubDefinition {
  readonly name: string;
  readonly partitions: number;
  /** The groups besides `$Default`, which always exists. */
  readonly consumerGroups?: readonly string[] | undefined;
}

export interface HostedHub {
  readonly name: string;
  readonly createdAtMs: number;
  readonly partitions: PartitionStore[];
  /** In lower case: like hubs, groups are named without regard to case. */
  readonly groups: Set<string>;
  /** Closes one open link each, when the hub is deleted. */
  readonly links: Set<(reason: AmqpError) => void>;
  /** Sends with neither a partition nor a key take the partitions in turn. */
  keylessSends: number;
}

export type OverflowListener = (hub: string, partition: string) => void;

/** The hubs of one server. */
export class Namespace {
  readonly #hubs = new Map<string, HostedHub>();
  readonly #retention: Retention;
  readonly #directory: string | undefined;
  readonly #onOverflow: OverflowListener;
  #lastCreatedAtMs = 0;

  constructor(retention: Retention, directory: string | undefined, onOverflow: OverflowListener) {
    this.#onOverflow = onOverflow;
    this.#retention = retention;
    this.#directory = directory;
    if (directory === undefined) return;
    for (const folder of fs.readdirSync(directory)) {
      const file = path.join(directory, folder, DESCRIPTION_FILE);
      if (!folder.endsWith(FOLDER_SUFFIX) || !fs.existsSync(file)) continue;
      const description = readDescription(file);
      this.#host(description, description.createdAtMs);
    }
  }

  find(name: string): HostedHub | undefined {
    return this.#hubs.get(name.toLowerCase());
  }

  /** For a client's request: a missing hub is refused as the service refuses it. */
  require(name: string): HostedHub {
    const hub = this.find(name);
    if (!hub) throw entityNotFound(name);
    return hub;
  }

  ensure(definition: HubDefinition): void {
    checkDefinition(definition);
    const known = this.find(definition.name);
    const groups = (definition.consumerGroups ?? []).map((group) => group.toLowerCase());
    const description = {
      version: FORMAT_VERSION,
      name: known?.name ?? definition.name,
      // Readers tell a recreated hub by this time, so it must differ even within a millisecond.
      createdAtMs: known?.createdAtMs ?? Math.max(Date.now(), this.#lastCreatedAtMs + 1),
      partitions: Math.max(definition.partitions, known?.partitions.length ?? 0),
      consumerGroups: [...new Set([...(known?.groups ?? []), ...groups])],
    };
    const folder = this.#folder(definition.name);
    if (folder !== undefined) {
      // A deletion that was interrupted leaves events behind.
      if (!known) fs.rmSync(folder, { recursive: true, force: true });
      fs.mkdirSync(folder, { recursive: true });
      const file = path.join(folder, DESCRIPTION_FILE);
      fs.writeFileSync(`${file}.new`, JSON.stringify(description));
      fs.renameSync(`${file}.new`, file);
    }
    this.#host(description, description.createdAtMs);
  }

  delete(name: string): void {
    const hub = this.find(name);
    if (!hub) return;
    this.#hubs.delete(name.toLowerCase());
    for (const close of hub.links) close(entityNotFound(hub.name));
    for (const partition of hub.partitions) partition.close();
    const folder = this.#folder(hub.name);
    if (folder === undefined) return;
    fs.rmSync(path.join(folder, DESCRIPTION_FILE), { force: true });
    fs.rmSync(folder, { recursive: true, force: true });
  }

  close(): void {
    for (const hub of this.#hubs.values()) for (const store of hub.partitions) store.close();
  }

  #host({ name, partitions, consumerGroups = [] }: HubDefinition, createdAtMs: number): void {
    const hub: HostedHub = this.find(name) ?? {
      name,
      createdAtMs,
      partitions: [],
      groups: new Set([DEFAULT_GROUP]),
      links: new Set(),
      keylessSends: 0,
    };
    for (const group of consumerGroups) hub.groups.add(group);
    const folder = this.#folder(name);
    while (hub.partitions.length < partitions) {
      const id = String(hub.partitions.length);
      const onOverflow = (): void => this.#onOverflow(hub.name, id);
      const directory = folder && path.join(folder, id);
      hub.partitions.push(new PartitionStore(this.#retention, directory, onOverflow));
    }
    this.#hubs.set(name.toLowerCase(), hub);
    this.#lastCreatedAtMs = Math.max(this.#lastCreatedAtMs, createdAtMs);
  }

  #folder(name: string): string | undefined {
    return this.#directory && path.join(this.#directory, name.toLowerCase() + FOLDER_SUFFIX);
  }
}

export function findPartition(hub: HostedHub, id: string): PartitionStore | undefined {
  return /^(0|[1-9]\d*)$/.test(id) ? hub.partitions[Number(id)] : undefined;
}

export function requirePartition(hub: HostedHub, id: string): PartitionStore {
  const partition = findPartition(hub, id);
  if (partition) return partition;
  throw new AmqpError(
    "com.microsoft:argument-out-of-range",
    `The specified partition is invalid. It should be between 0 and ${hub.partitions.length - 1}.`,
  );
}

function checkDefinition({ name, partitions, consumerGroups = [] }: HubDefinition): void {
  checkName("hub", name, MAX_HUB_NAME_LENGTH);
  for (const group of consumerGroups) {
    if (String(group).toLowerCase() === DEFAULT_GROUP) continue;
    checkName("consumer group", group, MAX_GROUP_NAME_LENGTH);
  }
  if (!Number.isInteger(partitions) || partitions < 1 || partitions > MAX_PARTITIONS) {
    throw new OnceflowError(
      "INVALID_SETTING",
      `hub "${name}" cannot have ${partitions} partitions. Give it from 1 to ${MAX_PARTITIONS}.`,
    );
  }
}

function checkName(kind: string, name: unknown, maxLength: number): void {
  if (typeof name === "string" && name.length <= maxLength && NAME.test(name)) return;
  throw new OnceflowError(
    "INVALID_SETTING",
    `${JSON.stringify(name)} cannot name a ${kind}. Use up to ${maxLength} letters, digits, ` +
      "dots, hyphens and underscores, with a letter or digit at each end.",
  );
}

function readDescription(file: string): HubDefinition & { createdAtMs: number } {
  const text = fs.readFileSync(file, "utf8");
  try {
    const found = JSON.parse(text) as HubDefinition & { version: number; createdAtMs: number };
    checkDefinition(found);
    if (found.version === FORMAT_VERSION && Number.isInteger(found.createdAtMs)) return found;
  } catch {
    // Whatever is wrong with it, the remedy is the one below.
  }
  throw damaged(file);
}
