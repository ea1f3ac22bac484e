import { fileURLToPath } from "node:url";
import { type AppProcess, type AppProcessOptions, spawnApp } from "../../src/local/app-process.js";
import { freeze } from "./freeze.js";

const APP = fileURLToPath(new URL("app", import.meta.url));

export interface FleetOptions {
  settingsFor(instance: string): Promise<AppProcessOptions["settings"]>;
  readonly prepare: NonNullable<AppProcessOptions["prepare"]>;
  log(line: string): void;
}

interface Instance {
  readonly app: AppProcess;
  state: "starting" | "running" | "paused" | "ending" | "down";
  thaw?: () => void;
}

/** The app's instances. Like the platform, it replaces any that ends. */
export class Fleet {
  /** Processes that the system reported as ended by our SIGKILL. */
  kills = 0;
  /** Instances that ended, or failed to start, without being told to. */
  readonly crashes: string[] = [];
  /** Lines of the instances' logs that tell of a halted shard. */
  halts = 0;
  readonly #options: FleetOptions;
  readonly #instances = new Map<string, Instance>();
  #started = 0;
  #isClosed = false;

  constructor(options: FleetOptions) {
    this.#options = options;
  }

  named(state: Instance["state"]): string[] {
    return [...this.#instances].filter(([, it]) => it.state === state).map(([name]) => name);
  }

  async add(): Promise<void> {
    const { prepare, log } = this.#options;
    const name = `instance-${++this.#started}`;
    const settings = await this.#options.settingsFor(name);
    if (this.#isClosed) return;
    const onLine = (line: string): void => {
      if (/\bHALTED\b/.test(line)) this.halts++;
      log(`${name} ${line}`);
    };
    const app = spawnApp({ directory: APP, settings, prepare, onLine });
    const instance: Instance = { app, state: "starting" };
    this.#instances.set(name, instance);
    app.ready.then(
      () => instance.state === "starting" && (instance.state = "running"),
      () => {},
    );
    void app.exited.then(async ({ code, signal }) => {
      this.#instances.delete(name);
      if (this.#isClosed || instance.state === "down") return;
      if (instance.state === "ending" && signal === "SIGKILL") this.kills++;
      else this.crashes.push(`${name} ended by itself (${signal ?? code}):\n${app.output()}`);
      if (instance.state !== "starting") await this.add();
    });
  }

  kill(name: string): void {
    const instance = this.#instances.get(name)!;
    instance.state = "ending";
    void instance.app.kill();
  }

  /** Kills every instance, and replaces none. These do not count among `kills`. */
  async takeDown(): Promise<void> {
    const instances = [...this.#instances.values()];
    for (const instance of instances) instance.state = "down";
    await Promise.all(instances.map(({ app }) => app.kill()));
  }

  pause(name: string): void {
    const instance = this.#instances.get(name)!;
    instance.thaw = freeze(instance.app.pid!);
    instance.state = "paused";
  }

  resume(name: string): void {
    const instance = this.#instances.get(name);
    if (instance?.state !== "paused") return;
    instance.thaw?.();
    instance.state = "running";
  }

  /** `stop` lets invocations finish. `kill` has sent every signal by the time that it returns. */
  async close(how: "stop" | "kill"): Promise<void> {
    this.#isClosed = true;
    for (const name of this.named("paused")) this.resume(name);
    await Promise.all([...this.#instances.values()].map(({ app }) => app[how]()));
  }
}
