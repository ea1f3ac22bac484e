import type { Socket } from "node:net";
import type { Connection, Container, Receiver, Sender } from "rhea";
import { FrameGate, MAX_FRAME_BYTES } from "./frame-gate.js";

// All that the hub needs of rhea beyond its public interface is in this file. Each change is made
// to one connection, because the Azure SDK may be using the same library in this process.

/** rhea decodes a message of format 0 and forgets its bytes, so we rename that format. */
export const SINGLE_MESSAGE_FORMAT = -1;
/** An oversized message is refused politely up to this size. Past it, the connection ends. */
const MAX_UNFINISHED_BYTES = 32 * 1024 * 1024;
const MAX_DISPOSITION_SPAN = 65_536;
/** AMQP's own minimum. rhea loops for ever if it must cut a message into much smaller frames. */
const MIN_FRAME_BYTES = 512;

interface Frame {
  readonly channel: number;
  readonly payload?: Buffer;
  readonly performative: Record<string, unknown>;
}

interface ConnectionInternals {
  accept(socket: FrameGate): void;
  _process: () => void;
  _register(): void;
  on_open: (frame: Frame) => void;
  on_flow: (frame: Frame) => void;
  on_transfer: (frame: Frame) => void;
  on_disposition: (frame: Frame) => void;
}

interface LinkInternals {
  readonly credit: number;
  readonly local: { readonly attach: { snd_settle_mode: number; max_message_size: number } };
  readonly session: {
    readonly outgoing: {
      readonly next_delivery_id: number;
      readonly next_pending_delivery: number;
      available(): number;
      transfer_window(): number;
    };
  };
}

export type Link = Sender | Receiver;

/** One client's connection. Whatever goes wrong in it ends this connection and nothing else. */
export class Peer {
  readonly connection: Connection;
  readonly #socket: Socket;
  readonly #cleanUps = new Map<Link, () => void>();
  readonly #blocked = new Set<() => void>();

  constructor(container: Container, socket: Socket) {
    this.#socket = socket;
    const options = { port: 0, max_frame_size: MAX_FRAME_BYTES, reconnect: false };
    const connection = (this.connection = container.create_connection(options));
    for (const event of ["error", "protocol_error"]) connection.on(event, () => socket.destroy());
    // Without listeners, rhea prints these or throws them.
    for (const event of ["disconnected", "connection_close"]) connection.on(event, () => {});
    connection.on("sender_close", ({ sender }: { sender: Sender }) => this.release(sender));
    connection.on("receiver_close", ({ receiver }: { receiver: Receiver }) => {
      this.release(receiver);
    });
    connection.on("session_close", ({ session }: { session: unknown }) => {
      for (const link of this.#cleanUps.keys()) if (link.session === session) this.release(link);
    });
    socket.on("close", () => [...this.#cleanUps.keys()].forEach((link) => this.release(link)));
    socket.on("drain", () => this.#unblock());
    this.#intercept(connection as unknown as ConnectionInternals);
  }

  /** Runs `work` in a turn of its own, after rhea has written all that came before it. */
  defer(work: () => void): void {
    setImmediate(() => this.#socket.destroyed || this.#guarded(work));
  }

  /** `cleanUp` runs once, however the link ends. */
  onRelease(link: Link, cleanUp: () => void): void {
    this.#cleanUps.set(link, cleanUp);
  }

  release(link: Link): void {
    const cleanUp = this.#cleanUps.get(link);
    this.#cleanUps.delete(link);
    cleanUp?.();
  }

  /**
   * How many messages can go out now; ask once per deferred turn. rhea would queue more, and then
   * block the session's other links or overflow. If none can, `retry` is called when that may change.
   */
  room(sender: Sender, retry: () => void): number {
    const { credit, session } = sender as unknown as LinkInternals;
    const { outgoing } = session;
    const isBehind =
      this.#socket.writableNeedDrain || outgoing.next_pending_delivery < outgoing.next_delivery_id;
    const room = isBehind ? 0 : Math.min(credit, outgoing.available(), outgoing.transfer_window());
    if (room > 0) return room;
    this.#blocked.add(retry);
    return 0;
  }

  /** Tells a client that asked to drain its credit that there is nothing more. */
  finishDrain(sender: Sender): void {
    sender.set_drained(true);
    (this.connection as unknown as ConnectionInternals)._register();
  }

  #intercept(internals: ConnectionInternals): void {
    const before = (
      name: keyof ConnectionInternals & `on_${string}`,
      check: (f: Frame) => void,
    ) => {
      const handle = internals[name].bind(internals);
      internals[name] = (frame) => {
        check(frame);
        handle(frame);
      };
    };
    before("on_open", ({ performative }) => {
      const size = Number(performative.max_frame_size ?? MIN_FRAME_BYTES);
      if (!(size >= MIN_FRAME_BYTES)) throw new Error("the frame size is too small");
    });
    before("on_flow", () => this.#unblock());
    before("on_disposition", ({ performative: { first, last } }) => {
      // rhea visits every number in the range.
      const isSound = isUint(first) && (last == null || isUint(last));
      if (!isSound || Number(last) - first > MAX_DISPOSITION_SPAN) throw new Error("bad range");
      this.#unblock();
    });
    const unfinishedBytes = new Map<string, number>();
    before("on_transfer", ({ channel, performative, payload }) => {
      const link = `${channel}/${Number(performative.handle)}`;
      const bytes = (unfinishedBytes.get(link) ?? 0) + (payload?.length ?? 0);
      // rhea would deliver the first half of an aborted message.
      if (bytes > MAX_UNFINISHED_BYTES || performative.aborted) throw new Error("bad transfer");
      if (performative.more) unfinishedBytes.set(link, bytes);
      else unfinishedBytes.delete(link);
      performative.message_format ||= SINGLE_MESSAGE_FORMAT;
    });
    // rhea writes in a later tick, where an error would end the process.
    const write = internals._process.bind(internals);
    internals._process = () => this.#guarded(write);
    internals.accept(new FrameGate(this.#socket));
  }

  #unblock(): void {
    const waiting = [...this.#blocked];
    this.#blocked.clear();
    for (const retry of waiting) retry();
  }

  #guarded(work: () => void): void {
    try {
      work();
    } catch {
      this.#socket.destroy();
    }
  }
}

/** Agrees to a link. The .NET client waits for ever unless the reply names both of its ends. */
export function acceptLink(link: Link, maxMessageBytes: number): void {
  link.set_source({ address: link.source?.address });
  link.set_target({ address: link.target?.address });
  const { attach } = (link as unknown as LinkInternals).local;
  attach.max_message_size = maxMessageBytes;
  // We never wait for a client to settle, unless it insists (mode 0).
  attach.snd_settle_mode =
    link.is_sender() && link.snd_settle_mode !== 0 ? 1 : link.snd_settle_mode;
}

function isUint(value: unknown): value is number {
  return typeof value === "number" && value >>> 0 === value;
}
