import { once } from "node:events";
import { type AddressInfo, connect, createServer, type Server, type Socket } from "node:net";

export const HUB_FAULTS = {
  cut: "cut",
  stall: "stalled, with bytes under way",
  refuse: "cut, and new ones refused",
} as const;
export type HubFaultKind = keyof typeof HUB_FAULTS;

export interface HubFault {
  /** Whether it has cut, held up or refused anything yet. */
  readonly hasBitten: boolean;
  /** What a stall held up is then passed on, even if its sender has given up. */
  end(): void;
}

interface ActiveFault {
  readonly kind: HubFaultKind;
  readonly spared: string | undefined;
  readonly heldUp: (() => void)[];
  hasBitten: boolean;
}

/** Stands between callers and a hub on loopback. It forwards to nothing else. */
export class HubProxy {
  readonly #connectionString: string;
  readonly #servers: Server[] = [];
  /** Both ends of each connection, with its caller. */
  readonly #sockets = new Map<Socket, string>();
  #fault: ActiveFault | undefined;

  constructor(connectionString: string) {
    this.#connectionString = connectionString;
  }

  /** Each caller gets a port of its own, which is how its connections are told from the others'. */
  async connectionStringFor(caller: string): Promise<string> {
    const endpoint = /(Endpoint=sb:\/\/127\.0\.0\.1:)(\d+)/;
    const hubPort = Number(endpoint.exec(this.#connectionString)?.[2]);
    if (!hubPort) throw new Error("The hub's endpoint must be a port of 127.0.0.1.");
    const options = { allowHalfOpen: true, noDelay: true };
    const server = createServer(options, (near) => {
      const fault = this.#faultFor(caller);
      if (fault?.kind === "refuse") {
        fault.hasBitten = true;
        return void near.resetAndDestroy();
      }
      const far = connect({ ...options, host: "127.0.0.1", port: hubPort });
      this.#relay(caller, near, far);
      this.#relay(caller, far, near);
    });
    this.#servers.push(server);
    await once(server.listen(0, "127.0.0.1"), "listening");
    const { port } = server.address() as AddressInfo;
    return this.#connectionString.replace(endpoint, (_all, start) => `${start}${port}`);
  }

  /** Strikes every caller but the one that is `spared`. There is one fault at a time. */
  begin(kind: HubFaultKind, spared?: string): HubFault {
    if (this.#fault) throw new Error("The last hub fault has not ended.");
    const fault: ActiveFault = { kind, spared, heldUp: [], hasBitten: false };
    this.#fault = fault;
    for (const [socket, caller] of this.#sockets) {
      if (kind === "stall" || caller === spared) continue;
      socket.destroy();
      if (kind === "cut") fault.hasBitten = true;
    }
    return {
      get hasBitten() {
        return fault.hasBitten;
      },
      end: () => {
        this.#fault = undefined;
        for (const passOn of fault.heldUp.splice(0)) passOn();
      },
    };
  }

  close(): void {
    for (const server of this.#servers) server.close();
    for (const socket of this.#sockets.keys()) socket.destroy();
  }

  #faultFor(caller: string): ActiveFault | undefined {
    return this.#fault?.spared === caller ? undefined : this.#fault;
  }

  #relay(caller: string, from: Socket, to: Socket): void {
    const inTurn = (passOn: () => void, isData: boolean): void => {
      const fault = this.#faultFor(caller);
      if (fault?.kind !== "stall") return passOn();
      fault.heldUp.push(passOn);
      fault.hasBitten ||= isData;
    };
    this.#sockets.set(from, caller);
    from.on("data", (bytes) => inTurn(() => to.write(bytes), true));
    from.on("end", () => inTurn(() => to.end(), false));
    // Killed processes reset their connections, and "close" follows every error.
    from.on("error", () => {});
    from.on("close", () => {
      this.#sockets.delete(from);
      inTurn(() => to.destroySoon(), false);
    });
  }
}
