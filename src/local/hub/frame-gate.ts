import { EventEmitter } from "node:events";
import type { Socket } from "node:net";
import { skipValue } from "./amqp-values.js";

/** The service's limit. Larger messages come in several frames. */
export const MAX_FRAME_BYTES = 64 * 1024;
const HEADER_BYTES = 8;
/** "AMQP": a protocol header starts a connection, and comes again after SASL. */
const PROTOCOL_HEADER = 0x414d5150;
const SASL_PROTOCOL = 3;

/**
 * What rhea takes for its socket. It passes on only whole frames of a bounded size whose encoding
 * is sound, and it joins the frames written in one turn into one system call.
 */
export class FrameGate extends EventEmitter {
  readonly #socket: Socket;
  #unread: Buffer = Buffer.alloc(0);
  #unwritten: Buffer[] = [];
  #isFirstFrame = true;
  #isHeaderDue = true;

  constructor(socket: Socket) {
    super();
    this.#socket = socket;
    socket.setNoDelay(true);
    socket.on("error", () => socket.destroy());
    socket.on("close", () => this.emit("end"));
    socket.on("data", (chunk: Buffer) => {
      try {
        this.#read(chunk);
      } catch {
        socket.destroy();
      }
    });
  }

  write(frame: Buffer): void {
    if (this.#unwritten.push(frame) === 1) process.nextTick(() => this.#flush());
  }

  end(): void {
    this.#flush();
    this.#socket.destroySoon();
  }

  #flush(): void {
    const frames = this.#unwritten;
    this.#unwritten = [];
    if (frames.length > 0 && this.#socket.writable) this.#socket.write(Buffer.concat(frames));
  }

  #read(chunk: Buffer): void {
    let bytes = this.#unread.length === 0 ? chunk : Buffer.concat([this.#unread, chunk]);
    while (bytes.length >= HEADER_BYTES && this.#socket.writable) {
      const isHeader = this.#isHeaderDue && bytes.readUInt32BE(0) === PROTOCOL_HEADER;
      const size = isHeader ? HEADER_BYTES : bytes.readUInt32BE(0);
      if (size < HEADER_BYTES || size > MAX_FRAME_BYTES) throw new Error("bad frame size");
      if (bytes.length < size) break;
      const frame = bytes.subarray(0, size);
      bytes = bytes.subarray(size);
      const bodyAt = isHeader ? size : frame.readUInt8(4) * 4;
      if (bodyAt !== size) skipValue(frame, bodyAt);
      if (isHeader) this.#isHeaderDue = this.#isFirstFrame && frame[4] === SASL_PROTOCOL;
      else if (this.#isFirstFrame) throw new Error("no protocol header");
      this.#isFirstFrame = false;
      this.emit("data", frame);
    }
    this.#unread = bytes;
  }
}
