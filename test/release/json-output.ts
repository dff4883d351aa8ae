/** Runs every command that has `--json` in both versions, in states that bring out its optional fields. */
import assert from 'node:assert/strict'
import { chmod, writeFile } from 'node:fs/promises'
import { test } from 'node:test'
import { until } from '../support/cluster.ts'
import { idOf, KiB, MiB, placeFile, seededBytes } from '../support/data.ts'
import { needsRedis, RedisServers } from '../support/redis.ts'
import { canMount, skipUnless } from '../support/requirements.ts'
import { flagsByCommand } from './support/help.ts'
import { MixedCluster } from './support/mixed-cluster.ts'
import { largeBlob, sampleTree, treeCommand } from './support/samples.ts'
import { connectThroughRelay, withSlowTracker } from './support/slow-tracker.ts'
import { assertNothingLost } from './support/surface.ts'
import { forEachRelease } from './support/versions.ts'

/** The path and type of every value, such as "get .peers[].bytes: number". */
function* describeValue(path, value) {
  yield `${path}: ${Array.isArray(value) ? 'array' : value === null ? 'null' : typeof value}`
  if (Array.isArray(value)) for (const item of value) yield* describeValue(`${path}[]`, item)
  else if (typeof value === 'object' && value !== null) {
    // The demo's `from` is keyed by whichever senders there happened to be.
    for (const [key, item] of Object.entries(value))
      yield* describeValue(`${path}.${path.endsWith('.from') ? '*' : key}`, item)
  }
}

/** `record` runs a command, which must exit with `code`, and adds the description of its output to `lines`. */
function recorderFor(version) {
  const lines = []
  async function record([command, ...args], code = 0) {
    const result = await version.run([command, '--json', ...args])
    assert.equal(result.code, code, `the ${version.name} ${command}: ${result.stderr}`)
    const output = JSON.parse(result.stdout)
    lines.push(...describeValue(`${command}${args.includes('--tracker') ? ' --tracker' : ''} `, output))
    return output
  }
  return { lines, record }
}

async function runClientCommands(cluster, record, seeder, fetcher) {
  const on = ({ socket }) => ['--socket', socket]
  const publish = async (seed) => {
    const file = await placeFile(cluster.freshPath(), largeBlob(seed))
    const [{ digest }] = await record(['put', file, '--algo', 'sha-1', ...on(seeder)])
    return digest
  }
  const [got, prefetched] = [await publish('get'), await publish('prefetch')]
  const source = sampleTree(cluster.freshPath(), 'json')
  const { id: tree } = await record(['archive', source, '--cwd', 'bin', ...on(seeder), '--', ...treeCommand])
  await seeder.prefetch(tree)
  await cluster.listed(seeder, tree)
  for (const args of [
    ['get', got, '-o', cluster.freshPath()],
    ['prefetch', prefetched],
    ['checkout', tree, cluster.freshPath()],
  ])
    await withSlowTracker(fetcher, MiB, () => record([...args, ...on(fetcher)]))

  await seeder.prefetch(await cluster.place('damaged', 'intact'))
  const { path } = (await record(['ls', ...on(seeder)])).find(({ digest }) => digest === idOf('intact'))
  await chmod(path, 0o644)
  await writeFile(path, 'rotted')
  await record(['verify', ...on(seeder)])
  await record(['status', ...on(seeder)])
  await record(['doctor', cluster.home, ...on(seeder)])
  await record(['doctor', cluster.home, '--socket', cluster.freshPath()], 1)
}

/** `cacheless` fails a preheat, misses a weed by being away, and is banned. */
async function runAdminCommands(cluster, record, seeder, cacheless) {
  const admin = (args, code) => record([...args, ...cluster.access()], code)
  const id = await cluster.place('preheated', seededBytes(100 * KiB))
  await admin(['preheat', id], 1)
  await cluster.listed(seeder, id)
  await admin(['where', id])
  await cacheless.stop()
  await admin(['weed', '--keep', await placeFile(cluster.freshPath(), id), '--keep-time', 'now'])
  await admin(['ban', cacheless.id])
  await admin(['rotate', 'read', '--grace', '1h'])
  await admin(['status'])
}

async function describeCommands(t, version) {
  const { lines, record } = recorderFor(version)
  const cluster = await MixedCluster.open(t)
  const tracker = await cluster.startTracker(version)
  const [seeder, fetcher, cacheless] = await Promise.all([
    cluster.connectAgent(version, { args: ['--zone', 'rack'] }),
    connectThroughRelay(cluster, version, { args: ['--zone', 'rack'] }),
    cluster.connectAgent(version, { args: ['--max-size', '0'] }),
  ])
  await runClientCommands(cluster, record, seeder, fetcher)
  await runAdminCommands(cluster, record, seeder, cacheless)

  await seeder.put(Buffer.from('after the weed'))
  await cluster.stopTracker(tracker)
  await until('the agent says why it is not connected', async () => (await seeder.status()).problem)
  await record(['status', '--socket', seeder.socket])
  await cluster.stopDaemons()

  const { url } = await (await RedisServers.open(t)).single()
  await record(['check', '--data', tracker.data])
  await record(['migrate', '--data', tracker.data, '--redis', url])
  await cluster.startTracker(version, { data: tracker.data, args: ['--redis', url] })
  await record(['status', ...cluster.access()])
  await cluster.stopDaemons()

  await record(['demo', await placeFile(cluster.freshPath(), seededBytes(MiB))])
  return lines
}

async function describeMountStatus(t, version) {
  const { lines, record } = recorderFor(version)
  const cluster = await MixedCluster.open(t)
  await cluster.startTracker(version)
  const agent = await cluster.connectAgent(version, { args: ['--mount', await cluster.mountPoint()] })
  await record(['status', '--socket', agent.socket])
  return lines
}

forEachRelease((old) => {
  test('every command still prints each of its JSON fields, with the same type', needsRedis, async (t) => {
    const lines = await assertNothingLost(old, (version) => describeCommands(t, version), 'get .peers[].bytes: number')

    const withJson = [...(await flagsByCommand(old))].filter(([, flags]) => flags.includes('--json'))
    const covered = new Set(lines.map((line) => line.split(' ')[0]))
    assert.deepEqual([...covered].sort(), withJson.map(([name]) => name).sort(), 'the test must run each such command')
  })

  const needsMount = { skip: skipUnless(canMount, 'needs root, to mount') }
  test('the status of an agent with --mount still has each of its JSON fields', needsMount, (t) =>
    assertNothingLost(old, (version) => describeMountStatus(t, version), 'status .mount.passthrough: boolean'),
  )
})
