import { shardName } from "../../log/paths.js";
import { counted } from "../terminal.js";
import { DRY_RUN_NOTE } from "./common.js";
import type { Outcome, Session } from "./session.js";

const UIDS_SHOWN = 3;

export async function skipNamedEvent(
  session: Session,
  event: string,
  isDryRun: boolean,
): Promise<Outcome> {
  const { planSkip, skipEvent } = await import("../../engine/repair/skip-event.js");
  const found = await planSkip(session.context, event);
  const waiting = found.map((place) => ({ shard: shardName(place), uids: place.uids }));
  const json = { isDryRun, event, waiting, letters: [] };
  const shown = waiting.map(({ shard, uids }) => `${shard} has yet to take ${listed(uids)}.`);
  if (isDryRun) return { json, lines: [...shown, DRY_RUN_NOTE] };

  await session.confirm(shown, "It becomes a dead letter, and the events before it are processed.");
  const letters = (await skipEvent(session.context, found)).map(({ id, letter, obstacle }) => {
    return { id, uid: letter.uid, obstacle };
  });
  const obstacles = new Set(letters.flatMap(({ obstacle }) => obstacle ?? []));
  const lines = [
    `Skipped ${event}, as ${counted(letters.length, "dead letter")}: ${listed(letters.map(({ id }) => id))}.`,
    ...[...obstacles].map((obstacle) => `Not all of it can be redriven: ${obstacle}.`),
    "The app goes on from there. After a fix, run `onceflow dead-letters redrive --code SKIPPED`.",
  ];
  return { json: { ...json, letters }, lines };
}

function listed(names: readonly string[]): string {
  const others = names.length - UIDS_SHOWN;
  return names.slice(0, UIDS_SHOWN).join(", ") + (others > 0 ? ` and ${others} more` : "");
}
