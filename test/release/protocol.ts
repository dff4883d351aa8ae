/** The wire protocol, as each version's .proto file defines it. */
import { join } from 'node:path'
import { test } from 'node:test'
import { launch, succeeded } from '../support/cluster.ts'
import { checkout } from './support/build.ts'
import { assertNothingLost } from './support/surface.ts'
import { forEachRelease } from './support/versions.ts'

function* describeEnum(scope, { name, value }) {
  for (const one of value) yield `enum ${scope}.${name}: ${one.name} = ${one.number}`
}

function* describeMessage(scope, { name, field = [], oneofDecl, nestedType = [], enumType = [] }) {
  const path = `${scope}.${name}`
  yield `message ${path}`
  for (const one of field) {
    const label = one.label === 'LABEL_REPEATED' ? 'repeated ' : ''
    // A field marked `optional` is in a oneof of its own.
    const group = one.oneofIndex === undefined ? '' : ` in ${oneofDecl[one.oneofIndex].name}`
    yield `${path}: ${label}${one.typeName ?? one.type} ${one.name} = ${one.number}${group}`
  }
  for (const one of nestedType) yield* describeMessage(path, one)
  for (const one of enumType) yield* describeEnum(path, one)
}

/** Describes the .proto file that the package ships. */
async function describeProtocol({ directory, manifest }) {
  const proto = manifest.files.find((path) => path.endsWith('.proto'))
  const args = ['build', proto, '--exclude-source-info', '--output', '-#format=json']
  const { stdout } = succeeded(await launch(join(checkout, 'node_modules/.bin/buf'), args, { cwd: directory }).ended)
  return JSON.parse(stdout).file.flatMap(({ package: scope, messageType = [], enumType = [] }) => [
    ...messageType.flatMap((one) => [...describeMessage(scope, one)]),
    ...enumType.flatMap((one) => [...describeEnum(scope, one)]),
  ])
}

forEachRelease((old) => {
  test('every message, field and enum value of the wire protocol keeps its name, number and type', () =>
    assertNothingLost(old, describeProtocol, 'peercache.v1.Envelope: TYPE_UINT32 call = 1'))
})
