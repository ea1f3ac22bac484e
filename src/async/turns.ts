/** Runs pieces of work one after another, in the order in which they were asked for. */
export class Turns {
  #last: Promise<unknown> = Promise.resolve();
  #unfinished = 0;

  get isBusy(): boolean {
    return this.#unfinished > 0;
  }

  take<T>(work: () => Promise<T>): Promise<T> {
    this.#unfinished++;
    const turn = this.#last.then(work).finally(() => this.#unfinished--);
    this.#last = turn.catch(() => undefined);
    return turn;
  }
}
