/** The ways out of the process, besides the log. Errors never quote the address, a secret. */
export interface Outlets {
  /** Resolves on a 2xx answer. */
  postJson(url: string, body: unknown): Promise<void>;
  /** `address` is `host:port`. */
  sendText(address: string, text: string): Promise<void>;
}
