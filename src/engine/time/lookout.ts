import { type ShardAddress, ShardPaths } from "../../log/paths.js";
import { readTail, type Tail } from "../../log/tail.js";
import type { Plan } from "../../pipeline/plan.js";
import type { PartitionInfo } from "../../ports/hub.js";
import type { Services } from "../../ports/services.js";
import { hubOf, stageNamed } from "../context.js";

/** A point in this process's order of events. Unlike the clock it never stands still or goes back. */
export type Moment = number;

export interface SeenTail {
  readonly tail: Tail;
  /** When this process first saw that record. Its events were enqueued before then. */
  readonly since: Moment;
  /** When it was last known to be the log's end. */
  readonly checkedAtMs: number;
}

/** Where a hub said that a partition ends. It was true at some time after `asked`. */
export interface HubEnd {
  readonly info: PartitionInfo;
  readonly asked: Moment;
  readonly askedAtMs: number;
}

interface Sighting {
  seen?: SeenTail;
  reading?: Promise<Tail> | undefined;
  end?: HubEnd;
  asking?: { readonly asked: Moment; readonly answer: Promise<HubEnd> } | undefined;
}

/** What one process has learnt of each shard's log and hub, so that its shards need not all ask. */
export class Lookout {
  readonly #sightings = new Map<string, Sighting>();
  #generation = 0;
  #moment = 0;

  constructor(
    private readonly plan: Plan,
    private readonly services: Services,
  ) {}

  now(): Moment {
    return ++this.#moment;
  }

  seen(address: ShardAddress): SeenTail | undefined {
    return this.#of(address).seen;
  }

  /** Takes note of a log's end that somebody in this process has just read or written. */
  saw(address: ShardAddress, tail: Tail): void {
    const sighting = this.#of(address);
    const { seen } = sighting;
    const lead = tail.head.recordNumber - (seen?.tail.head.recordNumber ?? -1);
    if (lead < 0) return;
    const since = seen && lead === 0 ? seen.since : this.now();
    sighting.seen = { tail, since, checkedAtMs: this.services.clock.now() };
  }

  /** Makes the next `look` read the log. */
  doubt(address: ShardAddress): void {
    const sighting = this.#of(address);
    sighting.seen &&= { ...sighting.seen, checkedAtMs: -Infinity };
  }

  /**
   * Reads a log's end, unless that was done within `maxAgeMs`. After a failure it gives what was
   * known before: a log only grows, so that is still true, and its own shard reports the failure.
   */
  async look(address: ShardAddress, maxAgeMs: number): Promise<SeenTail | undefined> {
    const sighting = this.#of(address);
    if (this.isYounger(sighting.seen?.checkedAtMs, maxAgeMs)) return sighting.seen;
    const { container, connection } = this.plan.settings;
    const store = this.services.blobs(container, connection);
    sighting.reading ??= readTail(store, new ShardPaths(address), sighting.seen?.tail).finally(
      () => (sighting.reading = undefined),
    );
    const tail = await sighting.reading.catch(() => undefined);
    if (tail) this.saw(address, tail);
    return sighting.seen;
  }

  /** The hub's latest answer, however old. */
  lastEnd(address: ShardAddress): HubEnd | undefined {
    return this.#of(address).end;
  }

  /** Where the partition ends, from a request made after `moment`. It reuses one if it can. */
  endAfter(address: ShardAddress, moment: Moment): Promise<HubEnd> {
    const sighting = this.#of(address);
    if (sighting.end && sighting.end.asked > moment) return Promise.resolve(sighting.end);
    if (sighting.asking && sighting.asking.asked > moment) return sighting.asking.answer;
    const asked = this.now();
    const answer = this.#ask(address, asked).finally(() => {
      if (sighting.asking?.asked === asked) sighting.asking = undefined;
    });
    sighting.asking = { asked, answer };
    return answer;
  }

  /**
   * Whether `atMs` is within `maxAgeMs` of now, on either side: a clock that was set back must not
   * keep an old answer fresh.
   */
  isYounger(atMs: number | undefined, maxAgeMs: number): boolean {
    return atMs !== undefined && Math.abs(this.services.clock.now() - atMs) < maxAgeMs;
  }

  async #ask(address: ShardAddress, asked: Moment): Promise<HubEnd> {
    const askedAtMs = this.services.clock.now();
    const hub = hubOf({ services: this.services }, stageNamed(this.plan, address.stage));
    const end = { info: await hub.describePartition(address.partition), asked, askedAtMs };
    const sighting = this.#of(address);
    if (asked > (sighting.end?.asked ?? 0)) sighting.end = end;
    return end;
  }

  #of({ generation, stage, partition }: ShardAddress): Sighting {
    if (generation > this.#generation) this.#sightings.clear();
    this.#generation = Math.max(this.#generation, generation);
    const name = `${generation}/${stage}/${partition}`;
    let sighting = this.#sightings.get(name);
    if (sighting === undefined) this.#sightings.set(name, (sighting = {}));
    return sighting;
  }
}
