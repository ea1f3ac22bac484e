import { pipelineContextOf } from "../../../src/engine/pipeline-context.js";
import { resetPipeline } from "../../../src/engine/repair/reset.js";
import { createRuntime } from "../../../src/engine/runtime.js";
import type { ShardId } from "../../../src/log/paths.js";
import { type Invariant, violated } from "../checkers/violation.js";
import type { Host } from "./host.js";
import { Process, Unavailable } from "./process.js";
import { servicesOf } from "./services.js";
import type { World } from "./world.js";

const RETRIED = ["APPEND_FAILED", "SINK_FAILED", "LOG_CONTENDED", "TIMED_OUT", "SHUTTING_DOWN"];

/** The person on call: runs the tools, does what an error says, and reports one with no cause. */
export class Operator {
  resetsUnderWay = 0;
  lastError = "none";
  readonly #skipping = new Set<string>();
  #tools = 0;
  #attended: unknown;

  constructor(
    private readonly world: World,
    private readonly host: Host,
  ) {
    host.onError = (error, process, shard) => this.#attend(error, process, shard);
  }

  /** Runs the reset again and again, until one run says that it has succeeded. */
  reset(): void {
    const { world } = this;
    this.resetsUnderWay++;
    const attempt = (): void =>
      this.#run(
        this.#tool("reset"),
        (process) =>
          resetPipeline(pipelineContextOf(this.host.planOf(process), servicesOf(process))),
        (isDone) => (isDone ? this.resetsUnderWay-- : world.scheduler.after(3000, attempt)),
      );
    attempt();
  }

  /** Loads a shard afresh. If the load is given damaged bytes, it must not succeed. */
  inspect(shard: ShardId): void {
    const process = this.#tool("check");
    const reads = (process.reads = [] as NonNullable<Process["reads"]>);
    this.#run(
      process,
      () => this.#drain(process, shard),
      (isDone) => {
        const damaged = reads.find(({ isDamaged }) => isDamaged);
        // After an error, a changed manifest makes it start over, perhaps on other blobs.
        const hasStartedOver = reads.filter(({ name }) => name === "sim/manifest").length > 1;
        if (!isDone || damaged === undefined || hasStartedOver) return;
        violated("8 Stored bytes are checked", `${damaged.name} is damaged, and was loaded`);
      },
    );
  }

  #skip(shard: ShardId): void {
    const name = `${shard.stage}/${shard.partition}`;
    if (this.#skipping.has(name)) return;
    this.#skipping.add(name);
    this.world.scheduler.after(this.world.random.between(1000, 10_000), () => {
      const process = this.#tool("skip");
      process.acceptsLoss = true;
      this.#run(
        process,
        () => this.#drain(process, shard),
        () => this.#skipping.delete(name),
      );
    });
  }

  #drain(process: Process, shard: ShardId): Promise<void> {
    const options = { isTool: true, limits: this.world.scenario.limits };
    const runtime = createRuntime(this.host.planOf(process), servicesOf(process), options);
    return runtime.drain(shard, { acceptsLoss: process.acceptsLoss });
  }

  #tool(name: string): Process {
    return new Process(this.world, `${name}${++this.#tools}`, this.host.code);
  }

  #run(
    process: Process,
    work: (process: Process) => Promise<unknown>,
    then: (isDone: boolean) => void,
  ): void {
    let isDone = false;
    process.onCrash = () => this.world.check(() => then(isDone));
    this.world.note(process.name, "starts");
    void work(process)
      .then(
        () => (isDone = true),
        (error) => this.#attend(error, process),
      )
      .then(() => process.crash());
  }

  #attend(error: unknown, process: Process, shard?: ShardId): void {
    const { world, host } = this;
    const { code = "", message } = error as { code?: string; message: string };
    // The runtime both reports a failure and throws it.
    if (process.isDead || error === this.#attended) return;
    this.#attended = error;
    this.lastError = message;
    world.note(process.name, `fails: ${message}`);
    if (error instanceof Unavailable || RETRIED.includes(code)) return;

    const { counts } = world;
    const needs = (cause: unknown, invariant: Invariant = "Every stop has a cause"): void => {
      if (!cause) world.check(() => violated(invariant, `${process.name} stopped: ${message}`));
    };
    const instance = host.instances.find((one) => one.process === process);
    switch (code) {
      case "SEQUENCE_GAP":
      case "SHUFFLE_GAP":
        if (shard === undefined) return;
        needs(
          world.checkers.history.of(shard.stage, shard.partition).some(({ gone }) => gone),
          "2 Every event once",
        );
        world.count("gap stopped a shard");
        return this.#skip(shard);
      case "SOURCE_HELD":
        needs(!world.scenario.canFetch);
        return world.count("held events brought again");
      case "STEP_FAILED":
        return needs(counts["call failed"] || counts["paused process"]);
      case "LOG_DAMAGED":
        needs(counts.damage, "1 One history");
        return world.count("damage stopped a shard");
      case "FORMAT_TOO_NEW":
        needs(counts.damage);
        return world.count("newer format stopped a shard");
      case "RESET_UNFINISHED":
        needs(counts.reset);
        return world.count("writer met a retired log");
      case "STALE_CODE":
        needs(counts.deployment);
        world.count("old code refused");
        // Old code can register or reset last, and then the new code needs a restart.
        return process.code === host.code ? instance && host.shutDown(instance) : undefined;
      case "PLAN_CHANGED":
        return needs(counts.deployment && !instance);
      case "INVALID_SETTING":
        return needs(!instance && message.includes("has stored nothing"));
      default:
        return needs(false);
    }
  }
}
