const iso = (time) => `2026-03-02T${time}Z`;
const at = (time) => new Date(iso(time));
const send = { partition: 0 };

const payment = (time, cents) => ({ card: "c", at: iso(time), cents });
const failures = (start, end, failures) => {
  return { key: "u", windowStart: at(start), windowEnd: at(end), failures };
};

export const TRIALS = {
  "docs/order.md: meter-usage": {
    send,
    events: [
      { meter: "m", at: iso("10:00:00"), kwh: 100 },
      { meter: "m", at: iso("10:00:20"), kwh: 107 },
      { meter: "m", at: iso("10:00:10"), kwh: 103 },
    ],
    rows: { console: [null, 3, 4].map((used) => ({ meter: "m", used })) },
  },
  "docs/order.md: open-doors": {
    send,
    events: [
      { door: "d", at: iso("10:00:30"), isOpen: false },
      { door: "d", at: iso("10:00:00"), isOpen: true },
      { door: "d", at: iso("10:04:00"), isOpen: false },
      { door: "d", at: iso("10:02:00"), isOpen: true },
    ],
    rows: { console: [{ door: "d", alarmAt: at("10:03") }] },
  },
  "docs/order.md: card-velocity": {
    send,
    events: [payment("10:00", 1), payment("10:10", 2), payment("10:06", 4), payment("10:17", 8)],
    rows: { console: [{ key: "c", event: payment("10:10", 2), payments: 3, cents: 7 }] },
  },
  "docs/order.md: failed-logins": {
    send,
    events: ["10:00", "10:04"].map((time) => ({ user: "u", at: iso(time) })),
    rows: {
      console: [
        failures("09:50", "10:00", 1),
        failures("09:54", "10:04", 2),
        failures("10:00", "10:10", 1),
      ],
    },
  },
};
