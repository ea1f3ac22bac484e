export { eventHubSink, type EventHubSinkOptions } from "./event-hub-sink.js";
