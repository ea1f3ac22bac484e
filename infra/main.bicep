// Everything that a onceflow app needs, in one resource group, with no keys or secrets.
//   az deployment group create --resource-group <group> --parameters infra/main.bicepparam
import { Pipelines } from 'types.bicep'

@description('The hubs, containers and tables that the code uses, as `onceflow infra` lists them.')
param pipelines Pipelines

@description('Starts every resource name: lower-case letters, digits and hyphens, with a letter first. Changing it makes new, empty resources.')
@minLength(2)
@maxLength(24)
param name string

@description('A region that offers Flex Consumption.')
param location string = resourceGroup().location

param tags object = {}

@description('Basic has no second consumer group, so nothing can fetch events that the trigger missed.')
param eventHubsTier 'Basic' | 'Standard' | 'Premium' = 'Standard'

@description('Throughput units, or processing units on Premium.')
@minValue(1)
@maxValue(40)
param eventHubsCapacity int = 1

@description('Partitions of each hub that shuffle.partitions does not set, which bound how many instances share its work. Basic and Standard cannot change it later.')
@minValue(1)
@maxValue(100)
param partitionCount int = 4

@description('Hubs with a partition count of their own, by name.')
param partitionCounts { *: int } = {}

@description('How long a hub keeps events, which is the longest outage that loses none. Basic keeps 1 day, Standard up to 7, Premium up to 90.')
@minValue(1)
@maxValue(90)
param retentionDays int = eventHubsTier == 'Basic' ? 1 : 7

@description('Geo-redundant kinds are left out: they copy asynchronously, so a failover could lose the end of the log.')
param storageSku 'Standard_LRS' | 'Standard_ZRS' = 'Standard_LRS'

@description('Compute is billed by this. The default holds four shards at the default maxStateBytes. With a lower limit or no state, a smaller size may do: `onceflow doctor` says.')
param instanceMemoryMB 512 | 2048 | 4096 = 4096

@minValue(1)
@maxValue(1000)
param maximumInstanceCount int = 40

@description('More app settings, such as those of other connections. Give a secret as a Key Vault reference. A deployment removes any setting that was added by hand.')
param appSettings { *: string } = {}

@description('Who is told of Fail, Ack and Lag alerts. If empty, they show only in Azure Monitor.')
param alertEmail string = ''

@description('Object ids of the users, groups or apps that may send to the source hubs.')
param senderPrincipalIds string[] = []

@description('Object ids of those who run `onceflow doctor` and the other commands. They can read and write all the data.')
param operatorPrincipalIds string[] = []

// Storage accounts, namespaces and apps need names that are unique in all of Azure.
var suffix = uniqueString(resourceGroup().id, name)
var appName = '${name}-${suffix}'
var namespaceName = '${appName}-hubs'
var storageName = '${take(replace(name, '-', ''), 11)}${suffix}'
var insightsName = '${name}-insights'
var packageContainer = 'app-package'

// It is made before the app, so that the app has its roles when it first starts.
resource identity 'Microsoft.ManagedIdentity/userAssignedIdentities@2023-01-31' = {
  name: '${name}-identity'
  location: location
  tags: tags
}

module eventHubs 'modules/event-hubs.bicep' = {
  params: {
    name: namespaceName
    location: location
    tags: tags
    tier: eventHubsTier
    capacity: eventHubsCapacity
    hubs: pipelines.hubs
    partitionCount: partitionCount
    partitionCounts: partitionCounts
    retentionDays: retentionDays
    appIdentityName: identity.name
    senderPrincipalIds: senderPrincipalIds
    operatorPrincipalIds: operatorPrincipalIds
  }
}

module storage 'modules/storage.bicep' = {
  params: {
    name: storageName
    location: location
    tags: tags
    sku: storageSku
    containerNames: union(pipelines.containers, [packageContainer])
    tableNames: pipelines.tables
    appIdentityName: identity.name
    operatorPrincipalIds: operatorPrincipalIds
  }
}

module monitoring 'modules/monitoring.bicep' = {
  params: {
    workspaceName: '${name}-logs'
    insightsName: insightsName
    location: location
    tags: tags
    appIdentityName: identity.name
  }
}

module alerts 'modules/alerts.bicep' = {
  params: {
    name: name
    location: location
    tags: tags
    insightsName: insightsName
    email: alertEmail
  }
  dependsOn: [monitoring]
}

module app 'modules/function-app.bicep' = {
  params: {
    name: appName
    location: location
    tags: tags
    identityName: identity.name
    storageName: storageName
    packageContainer: packageContainer
    namespaceName: namespaceName
    insightsName: insightsName
    instanceMemoryMB: instanceMemoryMB
    maximumInstanceCount: maximumInstanceCount
    moreSettings: appSettings
  }
  dependsOn: [eventHubs, storage, monitoring]
}

output functionAppName string = appName
output eventHubsHost string = app.outputs.hubsHost
output storageAccountName string = storageName

@description('Give this identity its roles on anything that the template does not provision.')
output appPrincipalId string = identity.properties.principalId
