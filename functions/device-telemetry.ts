import { avg, count, max, pipeline, tableSink, tumbling } from "onceflow";

interface Reading {
  readonly deviceId: string;
  readonly time: string;
  readonly celsius: number;
}

const SILENCE_MS = 10 * 60_000;

export default pipeline("device-telemetry", (p) => {
  const readings = p
    .eventHub<Reading>("telemetry", { eventTime: (r) => r.time, watermarkDelay: "30s" })
    // Devices send with their id as partition key, as IoT Hub does, so no shuffle is needed.
    .keyBy((r) => r.deviceId, { partitioned: true });

  readings
    .window(tumbling("5m"))
    .aggregate("temperatures", {
      readings: count(),
      average: avg((r) => r.celsius),
      highest: max((r) => r.celsius),
    })
    .to(tableSink("Temperatures"));

  readings
    .process("silence", {
      initial: () => ({ lastSeen: new Date(0), isWatched: false }),
      *onEvent(_reading, device) {
        const { key, state, eventTime } = device;
        const gapMs = eventTime.getTime() - state.lastSeen.getTime();
        // A reading that arrives out of order is no news of the device.
        if (gapMs <= 0) return;
        // A reading can end a silence before the watermark has reached the timer.
        if (state.isWatched && gapMs > SILENCE_MS) {
          yield { deviceId: key, silentSince: state.lastSeen };
        }
        state.lastSeen = eventTime;
        state.isWatched = true;
        // This replaces the last timer. It runs on event time, so a backlog raises no false alarm.
        device.setTimer("silent", eventTime.getTime() + SILENCE_MS);
      },
      *onTimer(_timer, { key, state }) {
        state.isWatched = false;
        yield { deviceId: key, silentSince: state.lastSeen };
      },
    })
    .to(tableSink("SilenceAlarms"));
});
