import type { Hub } from "../ports/hub.js";
import type { Services } from "../ports/services.js";
import type { SinkWriter } from "../ports/sink.js";

/** Lasts until the test ends it. */
export interface Outage {
  end(): void;
}

type Part =
  | { readonly kind: "storage" }
  | { readonly kind: "sink"; readonly sink: string }
  | { readonly kind: "hub"; readonly hub: string; readonly partitions: readonly string[] };

type Check = (method: string, args: readonly unknown[]) => void;

class PartIsDown extends Error {}

/** The parts that a test has taken down, and ports that fail while they are. */
export class Outages {
  readonly #down = new Set<Part>();

  get isAnyOn(): boolean {
    return this.#down.size > 0;
  }

  begin(part: Part): Outage {
    this.#down.add(part);
    return { end: () => void this.#down.delete(part) };
  }

  isUnreadable(hub: string, partition: string): boolean {
    return this.#has((p) => p.kind === "hub" && p.hub === hub && p.partitions.includes(partition));
  }

  disturb(services: Services): Services {
    const checkStorage = (): void => {
      if (this.#has(({ kind }) => kind === "storage")) throw new PartIsDown("storage is down");
    };
    // Callers get the same port each time that they ask, as from the real services.
    const standIns = new Map<object, object>();
    const standIn = <Port extends object>(port: Port, check: Check): Port => {
      standIns.set(port, standIns.get(port) ?? checked(port, check));
      return standIns.get(port) as Port;
    };
    return {
      clock: services.clock,
      random: services.random,
      logger: services.logger,
      setting: (name) => services.setting(name),
      blobs: (container, connection) =>
        standIn(services.blobs(container, connection), checkStorage),
      table: (name, connection) => standIn(services.table(name, connection), checkStorage),
      hub: (name, connection) =>
        standIn(services.hub(name, connection), (method, args) => {
          if (method !== "read") return;
          const [{ partition }] = args as Parameters<Hub["read"]>;
          if (this.isUnreadable(name, partition)) throw new PartIsDown(`hub "${name}" is down`);
        }),
    };
  }

  disturbSink<Row, Prepared>(
    name: string,
    writer: SinkWriter<Row, Prepared>,
  ): SinkWriter<Row, Prepared> {
    return checked(writer, (method) => {
      const isDown = this.#has((part) => part.kind === "sink" && part.sink === name);
      if (isDown && method === "write") throw new PartIsDown(`sink "${name}" is down`);
    });
  }

  #has(matches: (part: Part) => boolean): boolean {
    return [...this.#down].some(matches);
  }
}

/** Whether a failure is only what the test asked for. */
export function isFromOutage(error: unknown): boolean {
  return error instanceof PartIsDown || (error instanceof Error && isFromOutage(error.cause));
}

/** The port, with `check` called before each of its methods. */
function checked<Port extends object>(port: Port, check: Check): Port {
  return new Proxy(port, {
    get(target, method) {
      const member: unknown = Reflect.get(target, method);
      if (typeof member !== "function") return member;
      return (...args: unknown[]): unknown => {
        check(String(method), args);
        return member.apply(target, args);
      };
    },
  });
}
