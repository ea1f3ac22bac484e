import { Hub, roles } from '../types.bicep'

param name string
param location string
param tags object
param tier 'Basic' | 'Standard' | 'Premium'
param capacity int
param hubs Hub[]
param partitionCount int
param partitionCounts { *: int }
param retentionDays int
param appIdentityName string
param senderPrincipalIds string[]
param operatorPrincipalIds string[]

var groups = flatten(map(hubs, hub => map(hub.consumerGroups, group => { hub: hub.name, name: group })))

// Without these, a deployment would stop halfway, with some of its hubs made.
var checkedTier = tier == 'Basic' && !empty(groups)
  ? fail('The Basic tier has only the $Default consumer group. Use Standard, or set fetchConsumerGroup: false on every source and shuffle.')
  : tier != 'Premium' && length(hubs) > 10
      ? fail('A Basic or Standard namespace holds 10 hubs. Use Premium, or move some pipelines to another app.')
      : tier

resource appIdentity 'Microsoft.ManagedIdentity/userAssignedIdentities@2023-01-31' existing = {
  name: appIdentityName
}

resource namespace 'Microsoft.EventHub/namespaces@2024-01-01' = {
  name: name
  location: location
  tags: tags
  sku: { name: checkedTier, tier: checkedTier, capacity: capacity }
  properties: {
    disableLocalAuth: true
    minimumTlsVersion: '1.2'
  }
}

resource eventHubs 'Microsoft.EventHub/namespaces/eventhubs@2024-01-01' = [
  for hub in hubs: {
    parent: namespace
    name: hub.name
    properties: {
      partitionCount: partitionCounts[?hub.name] ?? hub.?partitions ?? partitionCount
      messageRetentionInDays: retentionDays
    }
  }
]

resource consumerGroups 'Microsoft.EventHub/namespaces/eventhubs/consumergroups@2024-01-01' = [
  for group in groups: {
    name: '${namespace.name}/${group.hub}/${group.name}'
    dependsOn: [eventHubs]
  }
]

// A hub is the narrowest scope that works: the trigger is refused with a role on its group alone.
resource appReceives 'Microsoft.Authorization/roleAssignments@2022-04-01' = [
  for (hub, index) in hubs: if (contains(hub.uses, 'source') || contains(hub.uses, 'shuffle')) {
    scope: eventHubs[index]
    name: guid(eventHubs[index].id, appIdentity.id, roles.hubDataReceiver)
    properties: {
      roleDefinitionId: subscriptionResourceId('Microsoft.Authorization/roleDefinitions', roles.hubDataReceiver)
      principalId: appIdentity.properties.principalId
      principalType: 'ServicePrincipal'
    }
  }
]

resource appSends 'Microsoft.Authorization/roleAssignments@2022-04-01' = [
  for (hub, index) in hubs: if (contains(hub.uses, 'sink') || contains(hub.uses, 'shuffle')) {
    scope: eventHubs[index]
    name: guid(eventHubs[index].id, appIdentity.id, roles.hubDataSender)
    properties: {
      roleDefinitionId: subscriptionResourceId('Microsoft.Authorization/roleDefinitions', roles.hubDataSender)
      principalId: appIdentity.properties.principalId
      principalType: 'ServicePrincipal'
    }
  }
]

var sourceIndexes = filter(range(0, length(hubs)), index => contains(hubs[index].uses, 'source'))
var senderGrants = flatten(map(senderPrincipalIds, id => map(sourceIndexes, index => { id: id, hub: index })))

resource othersSend 'Microsoft.Authorization/roleAssignments@2022-04-01' = [
  for grant in senderGrants: {
    scope: eventHubs[grant.hub]
    name: guid(eventHubs[grant.hub].id, grant.id, roles.hubDataSender)
    properties: {
      roleDefinitionId: subscriptionResourceId('Microsoft.Authorization/roleDefinitions', roles.hubDataSender)
      principalId: grant.id
    }
  }
]

var operatorGrants = flatten(map(
  operatorPrincipalIds,
  id => map([roles.hubDataReceiver, roles.hubDataSender], role => { id: id, role: role })
))

resource operators 'Microsoft.Authorization/roleAssignments@2022-04-01' = [
  for grant in operatorGrants: {
    scope: namespace
    name: guid(namespace.id, grant.id, grant.role)
    properties: {
      roleDefinitionId: subscriptionResourceId('Microsoft.Authorization/roleDefinitions', grant.role)
      principalId: grant.id
    }
  }
]
