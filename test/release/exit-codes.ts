/** Makes both versions fail in the same ways, and compares their exit codes. */
import assert from 'node:assert/strict'
import { test } from 'node:test'
import { idOf, placeFile } from '../support/data.ts'
import { quietAddress } from '../support/ports.ts'
import { helpText } from './support/help.ts'
import { MixedCluster } from './support/mixed-cluster.ts'
import { assertNothingLost } from './support/surface.ts'
import { forEachRelease } from './support/versions.ts'

async function describeExits(t, version) {
  const cluster = await MixedCluster.open(t)
  const tracker = await cluster.startTracker(version)
  const agent = await cluster.connectAgent(version, { token: cluster.token('read') })
  const [id, file] = [await cluster.place('file', 'file'), await placeFile(cluster.freshPath(), 'file')]
  const cases = {
    'a get': ['get', id],
    'an output that cannot be written': ['get', id, '-o', `${file}/below`],
    'a data directory in use': ['check', '--data', tracker.data],
    'an unknown command': ['unknown'],
    'an unknown flag': ['get', id, '--unknown'],
    'a malformed id': ['get', 'sha256:short'],
    'a checkout of what is no tree': ['checkout', id, cluster.freshPath()],
    'an unknown path': ['get', 'path:unknown'],
    'an unknown digest': ['where', idOf('unknown'), ...cluster.access()],
    'a writable origin file': ['get', await cluster.place('writable', 'writable', 0o644)],
    'a put with read.token': ['put', file],
    'a preheat with write.token': ['preheat', id, ...cluster.access(cluster.token('write'))],
    'no agent': ['get', id, '--socket', cluster.freshPath()],
    'no agent for doctor': ['doctor', cluster.home, '--socket', cluster.freshPath()],
    'no tracker': ['status', ...cluster.access(undefined, { address: await quietAddress() })],
  }
  const lines = []
  for (const [name, args] of Object.entries(cases))
    lines.push(`${name} exits with ${(await version.run(args, { env: { PEERCACHE_SOCKET: agent.socket } })).code}`)
  for (const daemon of [agent, tracker])
    lines.push(`SIGTERM to the ${daemon.args[0]} exits with ${(await daemon.stop()).code}`)
  return lines
}

forEachRelease((old) => {
  test('each kind of failure still has its exit code', async (t) => {
    const lines = await assertNothingLost(old, (version) => describeExits(t, version), 'an unknown path exits with 3')

    const documented = /Exit codes:(.*)/s.exec(await helpText(old))[1].match(/\d+/g)
    const covered = new Set(lines.map((line) => line.split(' ').at(-1)))
    assert.deepEqual([...covered].sort(), documented, 'the cases must cover the exit codes in --help')
  })
})
