/** A model at one size. It must hold, and each of its mutants must break the promise named. */
export interface Search {
  readonly name: string;
  readonly model: string;
  readonly size: Readonly<Record<string, number | string>>;
  readonly mutants: Readonly<Record<string, string>>;
}

export const searches: readonly Search[] = [
  {
    name: "two sources, three events",
    model: "idleness",
    size: { EVENTS: 3 },
    mutants: {
      NO_DEDUPE: "every_event_once",
      MARK_BEFORE_ITS_CHUNK: "no_false_silence",
      CLAIM_BEFORE_ITS_CHUNK: "no_false_silence",
      HUB_NOT_ASKED: "no_false_silence",
      HUB_ASKED_FIRST: "no_false_silence",
      CONCESSION_FROM_LATER_CHUNKS: "no_false_silence",
      NO_CONCESSION: "empty_partition_holds_nothing",
      NO_CAP: "fresh_timeout",
      NO_WATERMARK_BEFORE_WAKE: "empty_partition_holds_nothing",
      ONLY_FIRST_EVENT_WAKES: "fresh_timeout",
      WAKE_AGED_AT_COMMIT: "fresh_timeout",
      NO_IDLE_TIME: "quiet_windows_close",
      IDLE_TIME_UNTIL_COMMIT: "no_false_silence",
      ASK_TIMED_AT_ITS_END: "no_false_silence",
    },
  },
  {
    name: "gaps shorter than the timeout",
    model: "idleness",
    size: { EVENTS: 2, TIMEOUT: 2, TICKS: 4 },
    mutants: { SILENT_AT_ONCE: "no_false_silence" },
  },
  { name: "three sources", model: "idleness", size: { EVENTS: 2, SOURCES: 3 }, mutants: {} },
  {
    name: "one source is never idle",
    model: "idleness",
    size: { EVENTS: 2, FIRST_TIMEOUT: "NEVER" },
    mutants: { WAKE_BY_ITS_OWN_TIMEOUT: "empty_partition_holds_nothing" },
  },
  {
    name: "chained: one source, two middle shards",
    model: "idleness",
    size: { EVENTS: 2, SOURCES: 1, MIDDLES: 2 },
    mutants: {
      MIDDLE_CLAIM_NOT_CHECKED: "no_false_silence",
      MIDDLE_CLAIMS_WITH_ROWS_LEFT: "no_false_silence",
      MIDDLE_CLAIMS_UNCONFIRMED: "no_false_silence",
      IDLE_TIME_COUNTED_TWICE: "no_false_silence",
    },
  },
  {
    name: "chained: two sources, two middle shards",
    model: "idleness",
    size: { EVENTS: 2, MIDDLES: 2, TICKS: 1, TIMES: 1 },
    mutants: {},
  },
  {
    name: "alignment",
    model: "alignment",
    size: { EVENTS: 8 },
    mutants: {
      NEVER_HOLD: "state_is_bounded",
      HOLD_THE_SLOWEST: "everything_is_read",
      WAIT_FOR_IDLE_PEERS: "everything_is_read",
      ADVICE_KEPT_WHILE_HELD: "everything_is_read",
      UNREAD_NOT_COUNTED_AS_STATE: "state_is_bounded",
      NO_LIMIT_ON_UNREAD: "state_is_bounded",
      IDLE_WITHOUT_ASKING_THE_HUB: "state_is_bounded",
      IDLE_PEER_IGNORED_UNDER_THE_CAP: "state_is_bounded",
    },
  },
];
