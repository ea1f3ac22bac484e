import { once } from "node:events";
import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import type { Listener } from "../../azure/hub-listener.js";
import { messageOf, OnceflowError } from "../../errors.js";
import type { AppFunction } from "./core-api.js";
import type { HostContext } from "./host-context.js";
import { bySpecificity, matchRoute, segmentsOf } from "./http-routes.js";
import { invoke, logCallFor } from "./invocation.js";

const MAX_BODY_BYTES = 16 * 1024 * 1024;

/** The library's response. */
interface Reply {
  readonly statusCode: string;
  readonly headers?: Readonly<Record<string, string>>;
  readonly body?: { readonly bytes?: Uint8Array };
}

/** Serves the app's HTTP functions on loopback. As under Core Tools, no key is asked for. */
export async function serveHttp(
  functions: readonly AppFunction[],
  host: HostContext,
  port: number,
): Promise<Listener & { readonly url: string }> {
  const routes = functions
    .map((fn) => ({
      fn,
      route: `${host.config.routePrefix}/${(fn.trigger.route as string | undefined) ?? fn.metadata.name}`,
      methods: (fn.trigger.methods as string[]).map((method) => method.toUpperCase()),
    }))
    .sort((a, b) => bySpecificity(a.route, b.route));

  const answer = async (request: IncomingMessage): Promise<Reply> => {
    const { method = "GET", headers } = request;
    // No function key is asked for, so check the Host header. That keeps out a web page whose own
    // name was pointed at 127.0.0.1.
    if (!/^(localhost|127\.0\.0\.1)(:\d+)?$/i.test(headers.host ?? ""))
      return { statusCode: "403" };
    const url = new URL(`http://${headers.host}${request.url}`);
    const path = decodedSegments(url.pathname);
    if (!path) return { statusCode: "400" };
    const found = routes.find((r) => r.methods.includes(method) && matchRoute(r.route, path));
    if (!found) return { statusCode: "404" };
    const bytes = await readBody(request);
    if (!bytes) return { statusCode: "413" };

    const { fn, route } = found;
    const http = {
      method,
      url: url.href,
      headers,
      params: matchRoute(route, path),
      body: { bytes },
    };
    const log = logCallFor(host.logger, fn.metadata.name);
    const returned = await invoke(host.app, fn, { data: { http } }, log);
    return (returned?.http as Reply | undefined) ?? { statusCode: "204" };
  };

  const inFlight = new Set<Promise<void>>();
  const server = createServer((request, response) => {
    const answering = answer(request)
      .then((reply) => send(response, reply))
      .catch((error: unknown) => {
        host.logger.error(`An HTTP function failed: ${messageOf(error)}`);
        send(response, { statusCode: "500" });
      })
      .finally(() => inFlight.delete(answering));
    inFlight.add(answering);
  });
  await once(server.listen(port, "127.0.0.1"), "listening").catch((cause: unknown) => {
    const problem = `cannot listen on port ${port} (${messageOf(cause)}). Choose another with --port.`;
    throw new OnceflowError("INVALID_INPUT", problem, { cause });
  });
  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    async stop() {
      server.close();
      await Promise.all(inFlight);
      server.closeAllConnections();
    },
  };
}

function decodedSegments(pathname: string): string[] | undefined {
  try {
    return segmentsOf(pathname).map(decodeURIComponent);
  } catch {
    return undefined;
  }
}

/** Undefined if it is too large. The excess is read and dropped, so the client sees our answer. */
async function readBody(request: IncomingMessage): Promise<Buffer | undefined> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of request as AsyncIterable<Buffer>) {
    size += chunk.length;
    if (size <= MAX_BODY_BYTES) chunks.push(chunk);
  }
  return size <= MAX_BODY_BYTES ? Buffer.concat(chunks) : undefined;
}

function send(response: ServerResponse, { statusCode, headers, body }: Reply): void {
  response.writeHead(Number(statusCode), headers).end(body?.bytes);
}
