import { once } from "node:events";
import net from "node:net";
import rhea, { type Receiver, type Sender } from "rhea";
import { messageOf, OnceflowError } from "../../errors.js";
import { AmqpError } from "./amqp-error.js";
import { serveConsumer } from "./consumers.js";
import { isRequestNode, serveRequests } from "./management.js";
import type { Namespace } from "./namespace.js";
import { acceptLink, type Link, Peer } from "./peer.js";
import { MAX_MESSAGE_BYTES, serveProducer } from "./producers.js";
import { ReaderSeats } from "./reader-seats.js";

/** The hub checks no keys, so it must never be reachable from another machine. */
export const HOST = "127.0.0.1";

export interface Server {
  readonly port: number;
  close(): Promise<void>;
}

export async function listen(port: number, namespace: Namespace): Promise<Server> {
  const container = rhea.create_container({ autoaccept: false });
  const mechanisms = container.sasl_server_mechanisms as Record<string, unknown> & {
    enable_anonymous(): void;
  };
  mechanisms.enable_anonymous();
  // The .NET client offers only this name, and sends its token afterwards, as the others do.
  mechanisms.MSSBCBS = mechanisms.ANONYMOUS;

  const seats = new ReaderSeats();
  const sockets = new Set<net.Socket>();
  const server = net.createServer((socket) => {
    sockets.add(socket);
    socket.on("close", () => sockets.delete(socket));
    route(new Peer(container, socket), namespace, seats);
  });
  try {
    await once(server.listen(port, HOST), "listening");
  } catch (error) {
    throw new OnceflowError(
      "INVALID_SETTING",
      `the local hub cannot listen on port ${port} (${messageOf(error)}). ` +
        "Choose another port, or 0 for any free one.",
      { cause: error },
    );
  }
  return {
    port: (server.address() as net.AddressInfo).port,
    async close() {
      const closed = once(server.close(), "close");
      for (const socket of sockets) socket.destroy();
      await closed;
    },
  };
}

/** Links are named from our side: a client's producer is our receiver. */
function route(peer: Peer, namespace: Namespace, seats: ReaderSeats): void {
  peer.connection.on("receiver_open", ({ receiver }: { receiver: Receiver }) => {
    attach(receiver, () => {
      const serve = isRequestNode(receiver.target?.address) ? serveRequests : serveProducer;
      serve(peer, receiver, namespace);
    });
  });
  peer.connection.on("sender_open", ({ sender }: { sender: Sender }) => {
    attach(sender, () => {
      if (!isRequestNode(sender.source?.address)) serveConsumer(peer, sender, namespace, seats);
    });
  });
}

function attach(link: Link, serve: () => void): void {
  try {
    serve();
    acceptLink(link, MAX_MESSAGE_BYTES);
  } catch (error) {
    if (!(error instanceof AmqpError)) throw error;
    link.close(error.toFields());
  }
}
