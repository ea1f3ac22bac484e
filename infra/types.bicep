@export()
@sealed()
type Hub = {
  name: string

  @description('Besides $Default, which every hub has.')
  consumerGroups: string[]

  @description('A source is filled by others, a shuffle by the app for itself, a sink by the app for others. One hub can be the sink of one pipeline and the source of another.')
  uses: ('source' | 'shuffle' | 'sink')[]

  @description('Of a shuffle hub whose pipeline sets shuffle.partitions.')
  partitions: int?
}

@export()
@sealed()
type Pipelines = {
  hubs: Hub[]
  containers: string[]
  tables: string[]
}

@export()
@description('Built-in roles, whose ids are the same in every subscription.')
var roles = {
  blobDataOwner: 'b7e6dc6d-f1e8-4753-8033-0f276bb0955b'
  blobDataContributor: 'ba92f5b4-2d11-453d-a403-e96b0029c9fe'
  tableDataContributor: '0a9a7e1f-b9d0-4cc4-a60d-0319b160aaa3'
  hubDataReceiver: 'a638d3c7-ab3a-418d-83e6-5f17a39d4fde'
  hubDataSender: '2b629674-e913-4c01-ae53-ef4638d8f975'
  metricsPublisher: '3913510d-42f4-4e42-8a64-420c390055eb'
}
