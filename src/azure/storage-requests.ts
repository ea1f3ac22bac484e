import { OnceflowError } from "../errors.js";
import { onAbort } from "../async/abort.js";

/** The SDKs' own retries only bridge a blip. The trigger retries an outage, without limit. */
export const RETRIES = { maxRetries: 2, retryDelayInMs: 200, maxRetryDelayInMs: 1000 } as const;

const DEFAULT_TIMEOUT_MS = 30_000;

/** A transfer gets extra time, at this slowest speed. */
const SLOWEST_BYTES_PER_MS = 512;

export interface StoreOptions {
  /** The limit on one request with its retries, before the allowance for its size. */
  readonly timeoutMs?: number;
}

export interface Deadline {
  readonly abortSignal: AbortSignal;
  /** Starts the wait again, with time to transfer this much. */
  readonly allowBytes: (bytes: number) => void;
}

/** Makes one request to one resource, under `withDeadline`. */
export type Requester = <R>(
  request: (deadline: Deadline) => Promise<R>,
  signal?: AbortSignal,
) => Promise<R>;

/** The SDKs set no limit of their own, so a silent connection would hang a shard for good. */
export async function withDeadline<R>(
  resource: string,
  { timeoutMs = DEFAULT_TIMEOUT_MS }: StoreOptions,
  request: (deadline: Deadline) => Promise<R>,
  signal?: AbortSignal,
): Promise<R> {
  signal?.throwIfAborted();
  const controller = new AbortController();
  let timer: NodeJS.Timeout | undefined;
  let stopListening = (): void => undefined;
  try {
    return await new Promise<R>((resolve, reject) => {
      const expire = (): void => {
        const advice = "Check the network and the storage account's firewall.";
        reject(new OnceflowError("TIMED_OUT", `${resource} did not answer in time. ${advice}`));
        controller.abort();
      };
      const allowBytes = (bytes: number): void => {
        clearTimeout(timer);
        timer = setTimeout(expire, timeoutMs + bytes / SLOWEST_BYTES_PER_MS);
      };
      stopListening = onAbort(signal, (reason) => {
        reject(reason);
        controller.abort();
      });
      allowBytes(0);
      request({ abortSignal: controller.signal, allowBytes }).then(resolve, reject);
    });
  } catch (error) {
    throw signal?.aborted ? signal.reason : explained(resource, error);
  } finally {
    clearTimeout(timer);
    stopListening();
  }
}

/** The SDKs have no words for an answer with no body, and call a broken download "aborted". */
function explained(resource: string, error: unknown): unknown {
  if (!(error instanceof Error)) return error;
  // Our own abort follows a rejection, so it is never the one seen here.
  if (error.name === "AbortError") {
    return new Error(`an answer from ${resource} was cut short`, { cause: error });
  }
  const status = statusOf(error);
  if (status) error.message ||= `${resource} answered ${status} ${serviceCodeOf(error)}`.trim();
  return error;
}

interface ServiceError {
  readonly code?: string;
  readonly statusCode?: number;
  readonly response?: { readonly headers?: { get(name: string): string | undefined } };
  readonly details?: { readonly odataError?: { readonly code?: string } };
}

export function statusOf(error: unknown): number | undefined {
  return (error as ServiceError | undefined)?.statusCode;
}

export function headerOf(error: unknown, name: string): string | undefined {
  return (error as ServiceError | undefined)?.response?.headers?.get(name);
}

/** A status alone is not enough: a proxy also says 404, and a container being deleted says 409. */
export function serviceCodeOf(error: unknown): string {
  const { code, details } = (error ?? {}) as ServiceError;
  return headerOf(error, "x-ms-error-code") ?? details?.odataError?.code ?? code ?? "";
}

/** The SDK's own error is left out, since it can quote the connection string. */
export function openClient<Client>(resource: string, open: () => Client): Client {
  try {
    return open();
  } catch {
    throw new OnceflowError(
      "INVALID_SETTING",
      `the storage connection for ${resource} is malformed. Copy the account's whole connection ` +
        "string, or use UseDevelopmentStorage=true for a local Azurite.",
    );
  }
}

export function missingEndpoint(resource: string, name: string): OnceflowError {
  return new OnceflowError(
    "INVALID_SETTING",
    `the storage connection for ${resource} has no endpoint. Add the setting <connection>__${name}.`,
  );
}
