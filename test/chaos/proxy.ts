import { once } from "node:events";
import { Agent, createServer, request as httpRequest } from "node:http";
import type { IncomingHttpHeaders, IncomingMessage, Server, ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import { finished } from "node:stream/promises";

export const FAULTS = {
  "drop-request": "dropped before taking effect",
  "drop-response": "dropped after taking effect",
  "cut-response": "cut off halfway through the answer",
  refuse: "failed with 503 before taking effect",
  "fail-after": "failed with 500 after taking effect",
  delay: "delayed while the caller waited",
  "land-late": "landed after the caller had given up",
} as const;
export type FaultKind = keyof typeof FAULTS;

export interface Fault {
  readonly kind: FaultKind;
  /** The request goes on to storage only once this resolves. */
  readonly heldUntil?: Promise<unknown>;
}

export interface StorageRequest {
  /** Whose connection string it came through. */
  readonly caller: string;
  readonly service: "blob" | "table";
  readonly method: string;
  readonly url: string;
  readonly headers: IncomingHttpHeaders;
  readonly body: Buffer;
  /** Whether the caller is still waiting for the answer. */
  isAwaited(): boolean;
}

export interface StorageResponse {
  readonly status: number;
  readonly headers: IncomingHttpHeaders;
  readonly body: Buffer;
}

export interface ProxyHooks {
  faultFor(request: StorageRequest): Fault | undefined;
  /** Storage has answered, and the caller has yet to hear. Table writes come in order of effect. */
  onLanded(request: StorageRequest, response: StorageResponse): void;
}

/** Stands between callers and an Azurite on loopback. It forwards to nothing else. */
export class StorageProxy {
  /** How many faults of each kind were carried out to their end. */
  readonly faults = Object.fromEntries(Object.keys(FAULTS).map((kind) => [kind, 0])) as Record<
    FaultKind,
    number
  >;
  /** Failures that nobody planned, after which the hooks may have missed a write. */
  readonly accidents: unknown[] = [];
  requests = 0;
  readonly #connectionString: string;
  readonly #hooks: ProxyHooks;
  readonly #agent = new Agent({ keepAlive: true });
  readonly #servers: Server[] = [];
  readonly #inFlight = new Set<Promise<void>>();
  #lastTableWrite: Promise<unknown> = Promise.resolve();

  constructor(connectionString: string, hooks: ProxyHooks) {
    this.#connectionString = connectionString;
    this.#hooks = hooks;
  }

  /** Each caller gets ports of its own, which is how its requests are told from the others'. */
  async connectionStringFor(caller: string): Promise<string> {
    let connectionString = this.#connectionString;
    for (const service of ["blob", "table"] as const) {
      const endpoint = new RegExp(`(${service}Endpoint=http://127\\.0\\.0\\.1:)(\\d+)`, "i");
      const storagePort = Number(endpoint.exec(connectionString)?.[2]);
      if (!storagePort) throw new Error(`The ${service} endpoint must be a port of 127.0.0.1.`);
      const server = createServer({ keepAliveTimeout: 600_000 }, (incoming, answer) => {
        const serving = this.#serve({ caller, service }, storagePort, incoming, answer)
          .catch((error: unknown) => {
            this.accidents.push(error);
            answer.destroy();
          })
          .finally(() => this.#inFlight.delete(serving));
        this.#inFlight.add(serving);
      });
      this.#servers.push(server);
      await once(server.listen(0, "127.0.0.1"), "listening");
      const { port } = server.address() as AddressInfo;
      connectionString = connectionString.replace(endpoint, (_all, start) => `${start}${port}`);
    }
    return connectionString;
  }

  /** Waits for every request received so far, the late ones too. */
  async settle(): Promise<void> {
    await Promise.all(this.#inFlight);
  }

  close(): void {
    for (const server of this.#servers) server.close().closeAllConnections();
    this.#agent.destroy();
  }

  async #serve(
    origin: Pick<StorageRequest, "caller" | "service">,
    storagePort: number,
    incoming: IncomingMessage,
    answer: ServerResponse,
  ): Promise<void> {
    const { method = "GET", url = "/", headers, socket } = incoming;
    // Storage would not act on half a request either.
    const body = await bodyOf(incoming).catch(() => undefined);
    if (body === undefined) return;
    const request = { ...origin, method, url, headers, body, isAwaited: () => !socket.destroyed };
    this.requests++;

    const { kind, heldUntil } = this.#hooks.faultFor(request) ?? {};
    if (kind === "drop-request" || kind === "land-late") socket.destroy();
    if (kind === "refuse") fail(answer, request, 503, "ServerBusy");
    if (kind !== "drop-request" && kind !== "refuse") {
      await heldUntil;
      const response = await this.#land(request, storagePort);
      if (kind === "drop-response") socket.destroy();
      else if (kind === "fail-after") fail(answer, request, 500, "OperationTimedOut");
      else if (kind === "cut-response") cut(answer, response);
      else answer.writeHead(response.status, response.headers).end(response.body);
    }
    if (kind) this.faults[kind]++;
  }

  /** Table writes go one at a time, since answers on several sockets could overtake each other. */
  #land(request: StorageRequest, port: number): Promise<StorageResponse> {
    const land = async (): Promise<StorageResponse> => {
      const response = await this.#forward(request, port);
      this.#hooks.onLanded(request, response);
      return response;
    };
    if (request.service !== "table" || request.method === "GET") return land();
    const landing = this.#lastTableWrite.then(land);
    this.#lastTableWrite = landing.catch(() => {});
    return landing;
  }

  #forward({ method, url, headers, body }: StorageRequest, port: number): Promise<StorageResponse> {
    return new Promise((resolve, reject) => {
      const target = { host: "127.0.0.1", port, path: url, agent: this.#agent };
      httpRequest({ ...target, method, headers }, (response) => {
        const { statusCode: status = 0, headers } = response;
        bodyOf(response).then((body) => resolve({ status, headers, body }), reject);
      })
        .on("error", reject)
        .end(body);
    });
  }
}

/** Rejects if the message is cut short. */
async function bodyOf(message: IncomingMessage): Promise<Buffer> {
  const chunks: Buffer[] = [];
  await finished(message.on("data", (chunk: Buffer) => chunks.push(chunk)));
  return Buffer.concat(chunks);
}

/** An answer with no body has no half, and is dropped whole. */
function cut(answer: ServerResponse, { status, headers, body }: StorageResponse): void {
  if (body.length < 2) return void answer.destroy();
  answer.writeHead(status, headers);
  answer.write(body.subarray(0, body.length >> 1), () => answer.destroy());
}

function fail(answer: ServerResponse, request: StorageRequest, status: number, code: string): void {
  const value = "The chaos proxy failed this request.";
  const [type, body] =
    request.service === "table"
      ? ["json", JSON.stringify({ "odata.error": { code, message: { lang: "en-US", value } } })]
      : ["xml", `<Error><Code>${code}</Code><Message>${value}</Message></Error>`];
  answer.writeHead(status, { "content-type": `application/${type}`, "x-ms-error-code": code });
  answer.end(body);
}
