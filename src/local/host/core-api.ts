// `@azure/functions` talks to a module that only the real Node worker provides. This stands in.
import Module from "node:module";
import { OnceflowError } from "../../errors.js";

/** The worker protocol's value. One member is set. */
export interface TypedData {
  readonly string?: string;
  readonly json?: string;
  readonly bytes?: Uint8Array;
  readonly int?: number;
  readonly collectionBytes?: { readonly bytes: readonly Uint8Array[] };
  readonly collectionString?: { readonly string: readonly string[] };
  readonly collectionSint64?: { readonly sint64: readonly number[] };
  readonly http?: Readonly<Record<string, unknown>>;
}

export interface Binding {
  readonly type: string;
  readonly direction: "in" | "out";
  readonly [option: string]: unknown;
}

export interface RetryOptions {
  readonly retryStrategy: "fixedDelay" | "exponentialBackoff";
  /** -1 for no limit. */
  readonly maxRetryCount: number;
  readonly delayInterval?: { readonly seconds: number };
  readonly minimumInterval?: { readonly seconds: number };
  readonly maximumInterval?: { readonly seconds: number };
}

export interface FunctionMetadata {
  readonly name: string;
  readonly bindings: Readonly<Record<string, Binding>>;
  readonly retryOptions?: RetryOptions;
}

export type Handler = (...inputs: unknown[]) => unknown;
export type Hook = (context: object) => unknown;
export type LogCall = (level: string, category: string, message: string) => void;

export interface AppFunction {
  readonly metadata: FunctionMetadata;
  readonly handler: Handler;
  readonly triggerName: string;
  readonly trigger: Binding;
}

interface ProgrammingModel {
  getCapabilities(offered: Record<string, string>): Promise<Record<string, string>>;
  getInvocationModel(core: {
    invocationId: string;
    metadata: FunctionMetadata;
    request: object;
    log: LogCall;
  }): {
    getArguments(): Promise<{ context: unknown; inputs: unknown[] }>;
    invokeFunction(context: unknown, inputs: unknown[], handler: Handler): Promise<unknown>;
    getResponse(context: unknown, result: unknown): Promise<{ returnValue?: TypedData | null }>;
  };
}

/** What the app has registered. */
export class FunctionApp {
  readonly functions: AppFunction[] = [];
  readonly #hooks = new Set<{ readonly name: string; readonly hook: Hook }>();
  readonly appHookData = {};
  model: ProgrammingModel | undefined;

  constructor(readonly log: LogCall) {}

  setProgrammingModel(model: ProgrammingModel): void {
    this.model = model;
  }

  registerFunction(metadata: FunctionMetadata, handler: Handler): void {
    const { name } = metadata;
    const isTaken = this.functions.some(
      (f) => f.metadata.name.toLowerCase() === name.toLowerCase(),
    );
    if (isTaken || !/^(?!host$)[a-z][\w-]{0,127}$/i.test(name)) {
      throw new OnceflowError(
        "INVALID_TRIGGER",
        `the function name "${name}" is ${isTaken ? "used twice" : "not valid"}. Give each ` +
          "function its own: a letter, then up to 127 letters, digits, dashes and underscores.",
      );
    }
    // The library always lists the trigger first.
    const [triggerName, trigger] = Object.entries(metadata.bindings)[0] as [string, Binding];
    this.functions.push({ metadata, handler, triggerName, trigger });
  }

  registerHook(name: string, hook: Hook): { dispose(): void } {
    const entry = { name, hook };
    this.#hooks.add(entry);
    return { dispose: () => void this.#hooks.delete(entry) };
  }

  hooks(name: string): Hook[] {
    return [...this.#hooks].filter((entry) => entry.name === name).map(({ hook }) => hook);
  }

  async runHooks(name: string, context: object = { hookData: this.appHookData }): Promise<void> {
    for (const hook of this.hooks(name)) await hook(context);
  }
}

/** Call this before `@azure/functions` is first used, or that library stays in its test mode. */
export function installCoreApi(log: LogCall): FunctionApp {
  const app = new FunctionApp(log);
  // eslint-disable-next-line @typescript-eslint/unbound-method -- it is called with `this` below
  const original = Module.prototype.require;
  Module.prototype.require = function (this: Module, id: string): unknown {
    return id === "@azure/functions-core" ? app : original.call(this, id);
  };
  return app;
}
