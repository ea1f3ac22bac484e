import { lastSummaryIn } from "../log/record-codec.js";
import type { BlobStore } from "../ports/blob-store.js";
import type { Services } from "../ports/services.js";

/** The moments at which a test can kill the process. The last three need `snapshotEvery`. */
export const crashPoints = [
  "before-commit",
  "after-commit",
  "after-sink-write",
  "after-shuffle-send",
  "before-host-checkpoint",
  "after-snapshot",
  "after-seal",
  "after-checkpoint",
] as const;

export type CrashPoint = (typeof crashPoints)[number];

/** One process's life. The engine has no hooks for this: a dead process just cannot reach a port. */
export class Life {
  isOver = false;

  constructor(private readonly diesAt: (point: CrashPoint) => boolean) {}

  reach(point?: CrashPoint): void {
    if (!this.isOver && point !== undefined && this.diesAt(point)) this.isOver = true;
    if (this.isOver) throw new Error("the test crashed this process");
  }
}

type Points = readonly [before?: CrashPoint | undefined, after?: CrashPoint | undefined];

export function mortal(services: Services, life: Life): Services {
  const guards = new Map<object, object>();
  const guard = <Port extends object>(port: Port, pointsOf: PointsOf): Port => {
    guards.set(port, guards.get(port) ?? guarded(port, life, pointsOf));
    return guards.get(port) as Port;
  };
  return {
    clock: services.clock,
    random: services.random,
    logger: services.logger,
    setting: (name) => services.setting(name),
    blobs: (container, connection) => guard(services.blobs(container, connection), blobPoints),
    table: (name, connection) => guard(services.table(name, connection), () => []),
    hub: (name, connection) =>
      guard(services.hub(name, connection), (method) =>
        method === "send" && /-shuffle-\d+$/.test(name) ? [undefined, "after-shuffle-send"] : [],
      ),
  };
}

type PointsOf = (method: string, args: readonly unknown[]) => Points;

function guarded<Port extends object>(port: Port, life: Life, pointsOf: PointsOf): Port {
  return new Proxy(port, {
    get(target, method) {
      const member: unknown = Reflect.get(target, method);
      if (typeof member !== "function") return member;
      return (...args: unknown[]): unknown => {
        const [before, after] = pointsOf(String(method), args);
        life.reach(before);
        const result: unknown = member.apply(target, args);
        return result instanceof Promise ? result.finally(() => life.reach(after)) : result;
      };
    },
  });
}

function blobPoints(method: string, args: readonly unknown[]): Points {
  const [name, bytes] = args as Parameters<BlobStore["append"]>;
  if (method === "append") {
    const { kind } = lastSummaryIn(bytes, name);
    if (kind === "seal") return ["after-snapshot", "after-seal"];
    if (kind === "batch" || kind === "upgrade") return ["before-commit", "after-commit"];
  }
  return method === "replace" && name.endsWith("/checkpoint")
    ? [undefined, "after-checkpoint"]
    : [];
}
