import { randomUUID } from "node:crypto";
import { backOffMs, pause } from "../../azure/retry.js";
import type { LogLevel } from "../../azure/system.js";
import { hasCode, invariant, messageOf } from "../../errors.js";
import type { Logger } from "../../ports/services.js";
import type { AppFunction, FunctionApp, LogCall, RetryOptions, TypedData } from "./core-api.js";

/** What the host sends to the worker for one invocation. */
export interface TriggerInput {
  readonly data: TypedData;
  readonly triggerMetadata?: Readonly<Record<string, TypedData>>;
}

const LEVELS: Readonly<Record<string, LogLevel>> = {
  information: "info",
  warning: "warn",
  error: "error",
  critical: "error",
};

export function logCallFor(logger: Logger, functionName?: string): LogCall {
  return (level, _category, message) =>
    logger[LEVELS[level] ?? "debug"](message, { function: functionName });
}

/** Runs a function once through the library, with the app's hooks, as the Node worker does. */
export async function invoke(
  app: FunctionApp,
  fn: AppFunction,
  { data, triggerMetadata }: TriggerInput,
  log: LogCall,
  retryContext?: object,
): Promise<TypedData | undefined> {
  invariant(app.model, "the library sets its model before it registers a function");
  const core = {
    invocationId: randomUUID(),
    metadata: fn.metadata,
    request: { inputData: [{ name: fn.triggerName, data }], triggerMetadata, retryContext },
    log,
    state: undefined as string | undefined,
  };
  const invocation = app.model.getInvocationModel(core);
  const { context, inputs } = await invocation.getArguments();
  const shared = { hookData: {}, appHookData: app.appHookData, invocationContext: context };

  const before = { ...shared, inputs, functionCallback: fn.handler };
  await app.runHooks("preInvocation", before);
  const after = {
    ...shared,
    inputs: before.inputs,
    result: null as unknown,
    error: null as unknown,
  };
  try {
    after.result = await invocation.invokeFunction(context, before.inputs, before.functionCallback);
  } catch (error) {
    after.error = error ?? new Error("The function threw nothing.");
  }
  core.state = "postInvocationHooks";
  await app.runHooks("postInvocation", after);
  // eslint-disable-next-line @typescript-eslint/only-throw-error -- it is whatever the app threw
  if (after.error != null) throw after.error;
  return (await invocation.getResponse(context, after.result)).returnValue ?? undefined;
}

/**
 * Follows the function's retry policy until it succeeds, runs out of retries or is aborted. The
 * result does not say which, because the real host moves on after a failure too.
 */
export async function invokeWithRetries(
  app: FunctionApp,
  fn: AppFunction,
  input: () => TriggerInput,
  logger: Logger,
  signal: AbortSignal,
): Promise<void> {
  const { name, retryOptions: policy } = fn.metadata;
  const maxRetryCount = policy?.maxRetryCount ?? 0;
  let exception: { message: string } | undefined;
  for (let retryCount = 0; ; retryCount++) {
    try {
      const retryContext = policy && { retryCount, maxRetryCount, exception };
      await invoke(app, fn, input(), logCallFor(logger, name), retryContext);
      return;
    } catch (error) {
      exception = { message: messageOf(error) };
      const willRetry = policy && (maxRetryCount === -1 || retryCount < maxRetryCount);
      const retryInMs = willRetry ? delayMs(policy, retryCount + 1) : undefined;
      const level = hasCode(error, "SHUTTING_DOWN") ? "debug" : "error";
      logger[level](`Invocation failed: ${exception.message}`, { function: name, retryInMs });
      if (retryInMs === undefined || !(await pause(retryInMs, signal))) return;
    }
  }
}

function delayMs(policy: RetryOptions, failures: number): number {
  const ms = (interval?: { seconds: number }): number => (interval?.seconds ?? 0) * 1000;
  return policy.retryStrategy === "fixedDelay"
    ? ms(policy.delayInterval)
    : backOffMs(failures, ms(policy.minimumInterval), ms(policy.maximumInterval));
}
