// Drives the local hub with the .NET client, which the Functions host is built on.
// scripts/check-dotnet-client.js runs it with a connection string and a file to write.
using System.Collections.Concurrent;
using Azure.Messaging.EventHubs;
using Azure.Messaging.EventHubs.Consumer;
using Azure.Messaging.EventHubs.Primitives;
using Azure.Messaging.EventHubs.Producer;
using Newtonsoft.Json;
using Reason = Azure.Messaging.EventHubs.EventHubsException.FailureReason;

var connection = args[0];
var failures = 0;
await using var producer = new EventHubProducerClient(connection, "orders");

await Check("hub and partition properties", async () =>
{
    var hub = await producer.GetEventHubPropertiesAsync();
    Equal("orders 0,1,2,3", $"{hub.Name} {string.Join(",", hub.PartitionIds)}");
    Equal(true, hub.CreatedOn > DateTimeOffset.UtcNow.AddHours(-1));
    var partition = await producer.GetPartitionPropertiesAsync("2");
    Equal((true, -1L), (partition.IsEmpty, partition.LastEnqueuedSequenceNumber));
});

await Check("single events, batches and start positions", async () =>
{
    await Send("0", "a");
    using var batch = await producer.CreateBatchAsync(new CreateBatchOptions { PartitionId = "0" });
    Equal(1024L * 1024, batch.MaximumSizeInBytes);
    Equal(true, batch.TryAdd(new EventData("b")) && batch.TryAdd(new EventData("c")));
    await producer.SendAsync(batch);

    var events = await ReadFrom("0", EventPosition.Earliest, 3);
    Equal("abc", Text(events));
    Equal("bc", Text(await ReadFrom("0", EventPosition.FromSequenceNumber(1), 2)));
    Equal("c", Text(await ReadFrom("0", EventPosition.FromOffset(events[1].OffsetString, false), 1)));
    var before = events[0].EnqueuedTime.AddMilliseconds(-1);
    Equal("abc", Text(await ReadFrom("0", EventPosition.FromEnqueuedTime(before), 3)));
    var end = await producer.GetPartitionPropertiesAsync("0");
    Equal((2L, events[2].OffsetString), (end.LastEnqueuedSequenceNumber, end.LastEnqueuedOffsetString));

    await using var latest = Reader("0", EventPosition.Latest);
    Equal(0, (await latest.ReceiveBatchAsync(1, TimeSpan.FromMilliseconds(200))).Count());
    await Send("0", "d");
    Equal("d", Text(await Take(latest, 1)));
    Equal(3L, latest.ReadLastEnqueuedEventProperties().SequenceNumber);
});

await Check("partition keys, and events that span many frames", async () =>
{
    var options = new SendEventOptions { PartitionKey = "7" };
    var large = new string('x', 1_000_000);
    await producer.SendAsync([new EventData(large)], options);
    await producer.SendAsync([new EventData("y"), new EventData("z")], options);
    var events = await ReadFrom("3", EventPosition.Earliest, 3);
    Equal(true, Text(events) == large + "yz");
    Equal("777", string.Concat(events.Select(e => e.PartitionKey)));
});

await Check("refusals", async () =>
{
    await using var lost = new EventHubProducerClient(connection, "nowhere");
    await Refused(Reason.ResourceNotFound, () => lost.GetEventHubPropertiesAsync());
    await Refused(Reason.ResourceNotFound, () => lost.SendAsync([new EventData("x")]));
    await Refused(Reason.MessageSizeExceeded, () => Send("0", new string('x', 1_100_000)));
    await using var stranger = new PartitionReceiver("nobody", "0", EventPosition.Earliest, connection, "orders");
    await Refused(Reason.ResourceNotFound, () => Take(stranger, 1));
    await Throws<ArgumentOutOfRangeException>(() => ReadFrom("4", EventPosition.Earliest, 1));
    await Throws<ArgumentException>(() => ReadFrom("0", EventPosition.FromSequenceNumber(99), 1));
});

await Check("epochs", async () =>
{
    await using var first = Reader("0", EventPosition.Earliest, ownerLevel: 0);
    await Take(first, 4);
    await Refused(Reason.ConsumerDisconnected, () => ReadFrom("0", EventPosition.Earliest, 1));
    await using var second = Reader("0", EventPosition.Earliest, ownerLevel: long.MaxValue);
    await Take(second, 4);
    await Refused(Reason.ConsumerDisconnected, () => Take(first, 1));
    await using var lower = Reader("0", EventPosition.Earliest, ownerLevel: long.MaxValue - 1);
    await Refused(Reason.ConsumerDisconnected, () => Take(lower, 1));
});

await Check("an event processor reads everything once, and resumes", async () =>
{
    await using var sender = new EventHubProducerClient(connection, "processed");
    var offsets = new ConcurrentDictionary<string, string>();
    foreach (var round in new[] { "first", "second" })
    {
        var bodies = Enumerable.Range(0, 24_000).Select(n => $"{round} {n}").ToList();
        var processor = new MemoryProcessor(connection, "processed", offsets);
        await processor.StartProcessingAsync();
        foreach (var chunk in bodies.Chunk(1000)) await sender.SendAsync(chunk.Select(b => new EventData(b)));
        while (processor.Bodies.Count < bodies.Count && processor.Errors.IsEmpty) await Task.Delay(20);
        await processor.StopProcessingAsync();
        Equal("", string.Join("\n", processor.Errors));
        Equal(true, processor.Bodies.Order().SequenceEqual(bodies.Order()));
    }
});

await Check("properties keep their types", async () =>
{
    var time = new DateTime(2023, 3, 13, 1, 25, 2, 250, DateTimeKind.Utc);
    var sent = new EventData("typed") { MessageId = "m1", CorrelationId = "c1", ContentType = "text/plain" };
    var raw = sent.GetRawAmqpMessage();
    raw.Properties.Subject = "subject";
    raw.Properties.CreationTime = time;
    raw.MessageAnnotations["iothub-enqueuedtime"] = time;
    object[] values =
    [
        "東京", true, -5, 5L, long.MaxValue, long.MinValue, ulong.MaxValue, 2.0, 0.1, 1.5f, double.NaN,
        Guid.NewGuid(), time, new DateTimeOffset(time).AddTicks(1), new DateTimeOffset(time.Date),
        TimeSpan.FromSeconds(-90061.5), TimeSpan.Zero, new Uri("urn:onceflow:check"),
        new byte[8], Enumerable.Repeat((byte)0x98, 16).ToArray(),
    ];
    for (var index = 0; index < values.Length; index++) sent.Properties[$"Value{index}"] = values[index];
    await producer.SendAsync([sent], new SendEventOptions { PartitionId = "2" });

    var received = (await ReadFrom("2", EventPosition.Earliest, 1))[0];
    foreach (var (name, value) in sent.Properties) Equal(value.GetType(), received.Properties[name].GetType());
    // The host hands a function these two as Json.NET writes them.
    var system = received.SystemProperties.ToDictionary();
    File.WriteAllText(args[1], JsonConvert.SerializeObject(new { properties = received.Properties, system }));
});

return failures == 0 ? 0 : 1;

async Task Check(string name, Func<Task> check)
{
    try
    {
        await check().WaitAsync(TimeSpan.FromSeconds(60));
        Console.WriteLine($"ok      {name}");
    }
    catch (Exception error)
    {
        failures++;
        Console.WriteLine($"FAILED  {name}\n{error}");
    }
}

Task Send(string partition, string body) =>
    producer.SendAsync([new EventData(body)], new SendEventOptions { PartitionId = partition });

PartitionReceiver Reader(string partition, EventPosition start, long? ownerLevel = null) =>
    new("$Default", partition, start, connection, "orders", new PartitionReceiverOptions { OwnerLevel = ownerLevel });

async Task<List<EventData>> ReadFrom(string partition, EventPosition start, int count)
{
    await using var reader = Reader(partition, start);
    return await Take(reader, count);
}

static async Task<List<EventData>> Take(PartitionReceiver reader, int count)
{
    var events = new List<EventData>();
    while (events.Count < count)
    {
        events.AddRange(await reader.ReceiveBatchAsync(count - events.Count, TimeSpan.FromSeconds(1)));
    }
    return events;
}

static string Text(IEnumerable<EventData> events) => string.Concat(events.Select(e => e.EventBody));

static void Equal<T>(T expected, T found)
{
    if (!Equals(expected, found)) throw new Exception($"expected {expected}, found {found}");
}

static async Task Refused(Reason reason, Func<Task> action) =>
    Equal(reason, (await Throws<EventHubsException>(action)).Reason);

static async Task<T> Throws<T>(Func<Task> action) where T : Exception
{
    try
    {
        await action();
    }
    catch (T error)
    {
        return error;
    }
    throw new Exception($"expected {typeof(T).Name}, but nothing was thrown");
}
