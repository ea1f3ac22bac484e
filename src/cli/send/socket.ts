import { once } from "node:events";
import { type AddressInfo, createServer, type Socket } from "node:net";
import { messageOf } from "../../errors.js";
import { lineSplitter } from "../../formats/files/lines.js";
import { CR, type FileRecord, LF } from "../../formats/files/record.js";
import { invalidUse } from "../input-files.js";

const MAX_CONNECTIONS = 128;
const MAX_LINE_BYTES = 1024 * 1024;
const KEEP_ALIVE_MS = 60_000;
const BYTE_ORDER_MARK = Buffer.from("\ufeff");

/** A web page can make a browser post to a loopback port, and its lines must not become events. */
const HTTP_REQUEST = /^[A-Z]+ \S+ HTTP\/\d/;

export interface Listening {
  readonly host: string;
  readonly port: number;
  readonly signal: AbortSignal;
  readonly say: (message: string) => void;
  /** A connection is not read while its last lines are being sent, which is the back-pressure. */
  readonly send: (records: readonly FileRecord[], name: string) => Promise<void>;
}

/** Makes an event of each line that clients write, until the signal or a failure to send. */
export async function sendFromSocket(options: Listening): Promise<void> {
  const { host, port, signal, say } = options;
  const connections = new Map<Socket, Promise<void>>();
  let fail: (error: unknown) => void = () => undefined;
  const ended = new Promise<unknown>((resolve) => {
    fail = resolve;
    if (signal.aborted) resolve(signal.reason);
    signal.addEventListener("abort", () => resolve(signal.reason));
  });
  // Our side stays open after the client's has closed, until its last line is in the hub.
  const settings = { allowHalfOpen: true, keepAlive: true, keepAliveInitialDelay: KEEP_ALIVE_MS };
  const server = createServer(settings, (socket) => {
    // Reading reports the same error.
    socket.on("error", () => undefined);
    const served = serve(socket, options).catch(fail);
    connections.set(
      socket,
      served.finally(() => connections.delete(socket)),
    );
  });
  server.maxConnections = MAX_CONNECTIONS;
  server.on("drop", () => say(`A connection was refused: ${MAX_CONNECTIONS} are open.`));
  await once(server.listen(port, host), "listening").catch((error: unknown) => {
    throw invalidUse(`--listen failed: ${messageOf(error)}. Choose another port or address.`);
  });
  server.on("error", fail);
  say(`Listening on ${host}:${(server.address() as AddressInfo).port}. Each line is one event.`);

  const reason = await ended;
  server.close();
  for (const socket of connections.keys()) socket.resetAndDestroy();
  await Promise.all(connections.values());
  throw reason;
}

async function serve(socket: Socket, { send, say, signal }: Listening): Promise<void> {
  const name = `the connection from ${socket.remoteAddress}:${socket.remotePort}`;
  const lines = linesOf(socket, name);
  for (;;) {
    let next: IteratorResult<FileRecord[], void>;
    try {
      next = await lines.next();
    } catch (error) {
      // One client's trouble is no reason to stop the others.
      if (!signal.aborted) say(`Dropped ${name}: ${messageOf(error)}.`);
      if (!socket.destroyed) socket.resetAndDestroy();
      return;
    }
    if (next.done) return void socket.end();
    if (next.value.length > 0) await send(next.value, name);
  }
}

/** A last line with no line break counts only if the client closed the connection properly. */
async function* linesOf(socket: Socket, name: string): AsyncGenerator<FileRecord[], void> {
  const splitter = lineSplitter(name);
  let openBytes = 0;
  for await (const chunk of socket.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>) {
    const lastBreak = Math.max(chunk.lastIndexOf(LF), chunk.lastIndexOf(CR));
    openBytes = lastBreak < 0 ? openBytes + chunk.length : chunk.length - lastBreak - 1;
    yield splitter.push(chunk).map(checkFirstLine);
    if (openBytes > MAX_LINE_BYTES) throw new Error("a line is over the limit of 1 MiB");
  }
  yield splitter.end().map(checkFirstLine);
}

function checkFirstLine(record: FileRecord): FileRecord {
  if (record.line > 1) return record;
  const body = Buffer.from(record.body);
  if (HTTP_REQUEST.test(body.toString("latin1"))) {
    throw new Error("it speaks HTTP. Write plain lines, as nc does");
  }
  const isMarked = body.subarray(0, BYTE_ORDER_MARK.length).equals(BYTE_ORDER_MARK);
  return isMarked ? { body: body.subarray(BYTE_ORDER_MARK.length), line: 1 } : record;
}
