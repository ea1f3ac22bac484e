import { afterLoad } from "./log-mutants.js";
import { mutant, patch } from "./mutant.js";

const INPUT = "engine/shuffle/chunk-reader.ts";
const OUTPUT = "engine/shuffle/output.ts";
const IS_REPEAT = "chunk.number <= sender.chunks";

/** `send` is the body of a function of `hub`, `target` and `events`. */
const sendBy = (send: string) =>
  patch("engine/delivery/deliver.ts", "hub.send(", `(async (target, events) => { ${send} })(`);

export const SHUFFLE_MUTANTS = [
  mutant("repeated chunks are taken", patch(INPUT, IS_REPEAT, "false")),
  mutant(
    "only a repeat of the last chunk is dropped",
    patch(INPUT, IS_REPEAT, "chunk.number === sender.chunks"),
  ),
  mutant(
    "a batch's chunks share one number",
    patch(OUTPUT, "sent + index + 1", "sent + 1"),
    patch(OUTPUT, "chunks: sent + parts.length", "chunks: sent + 1"),
    patch(
      "engine/time/sent-tally.ts",
      "? chunksBefore + chunks",
      "? chunksBefore + Math.min(chunks, 1)",
    ),
  ),
  mutant(
    "chunks are sent side by side",
    sendBy("await Promise.all(events.map((event) => hub.send(target, [event])));"),
  ),
  mutant(
    "sending goes on after a failure",
    sendBy("for (const event of events) await hub.send(target, [event]).catch(() => {});"),
  ),
  mutant(
    "a load does not resend chunks",
    afterLoad("if (log.undelivered) log.undelivered.batch.chunks = []"),
  ),
  mutant(
    "a sender not yet heard from holds nothing back",
    patch(
      "engine/shuffle/lane.ts",
      "of this.#senders.values()) {",
      "of this.#senders.values()) { if (progress.watermarkMs === -Infinity && this.#senders.size > 1 && this.items.length > 0) continue;",
    ),
  ),
  mutant(
    "every chunk carries its batch's watermark",
    patch(OUTPUT, "isLast ? marks : []", "marks"),
  ),
  mutant(
    "lateness is judged only at the source",
    patch(
      "operators/runtime/step-runner.ts",
      "Math.max(item.watermarkMs, this.watermarkMs)",
      "item.watermarkMs",
    ),
    // A step's cutoff never goes back either, which would hide the first patch.
    patch("operators/stateful/cutoff.ts", "this.#startWatermarkMs - latenessMs)", "-Infinity)"),
  ),
  mutant(
    { name: "chunks from before a reset are taken", focus: "shuffled resets" },
    patch(INPUT, "< manifest.generation) return false", "< manifest.generation) return true"),
  ),
];
