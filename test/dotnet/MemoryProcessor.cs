using System.Collections.Concurrent;
using Azure.Messaging.EventHubs;
using Azure.Messaging.EventHubs.Consumer;
using Azure.Messaging.EventHubs.Primitives;
using Azure.Messaging.EventHubs.Processor;

/// <summary>The base class of the Functions host's listener, with checkpoints in memory.</summary>
class MemoryProcessor(string connection, string hub, ConcurrentDictionary<string, string> offsets)
    : EventProcessor<EventProcessorPartition>(100, "$Default", connection, hub, Options)
{
    static EventProcessorOptions Options => new()
    {
        LoadBalancingStrategy = LoadBalancingStrategy.Greedy,
        LoadBalancingUpdateInterval = TimeSpan.FromSeconds(1),
        TrackLastEnqueuedEventProperties = true,
    };

    readonly ConcurrentDictionary<string, EventProcessorPartitionOwnership> owners = new();
    public readonly ConcurrentQueue<string> Bodies = new();
    public readonly ConcurrentQueue<Exception> Errors = new();

    protected override Task OnProcessingEventBatchAsync(
        IEnumerable<EventData> events, EventProcessorPartition partition, CancellationToken token)
    {
        foreach (var received in events)
        {
            offsets[partition.PartitionId] = received.OffsetString;
            Bodies.Enqueue(received.EventBody.ToString());
        }
        return Task.CompletedTask;
    }

    protected override Task OnProcessingErrorAsync(
        Exception error, EventProcessorPartition partition, string operation, CancellationToken token)
    {
        Errors.Enqueue(error);
        return Task.CompletedTask;
    }

    protected override Task<EventProcessorCheckpoint> GetCheckpointAsync(
        string partitionId, CancellationToken token) =>
        Task.FromResult(offsets.TryGetValue(partitionId, out var offset)
            ? new EventProcessorCheckpoint { StartingPosition = EventPosition.FromOffset(offset, false) }
            : null);

    protected override Task<IEnumerable<EventProcessorPartitionOwnership>> ListOwnershipAsync(
        CancellationToken token) => Task.FromResult(owners.Values.AsEnumerable());

    protected override Task<IEnumerable<EventProcessorPartitionOwnership>> ClaimOwnershipAsync(
        IEnumerable<EventProcessorPartitionOwnership> wanted, CancellationToken token)
    {
        var claims = wanted.ToList();
        foreach (var claim in claims)
        {
            claim.LastModifiedTime = DateTimeOffset.UtcNow;
            claim.Version = Guid.NewGuid().ToString();
            owners[claim.PartitionId] = claim;
        }
        return Task.FromResult(claims.AsEnumerable());
    }
}
