using 'main.bicep'

// `onceflow infra` writes pipelines.json from the app's code. Do not edit that file.
param pipelines = loadJsonContent('pipelines.json')

// The rest is yours. main.bicep describes every parameter.
param name = 'onceflow'
param eventHubsTier = 'Standard'
param partitionCount = 4
param instanceMemoryMB = 2048
param alertEmail = ''
param senderPrincipalIds = []
param operatorPrincipalIds = []
