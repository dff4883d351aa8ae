/** Old and new agents and admin commands use a tracker of either version. */
import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { after, before, describe, test } from 'node:test'
import { until } from '../support/cluster.ts'
import { idOf, KiB, placeFile, seededBytes } from '../support/data.ts'
import { statusOf } from '../support/http.ts'
import { assertEntries, storeEntries, toolEntries } from './support/build-tools.ts'
import { MixedCluster } from './support/mixed-cluster.ts'
import { assertSampleTree, largeBlob, sampleTree } from './support/samples.ts'
import { current, forEachRelease } from './support/versions.ts'

const idsOf = (hosts) => hosts.map(({ id }) => id).sort()
const digestsIn = async (agent) => (await agent.list()).map(({ digest }) => digest)

forEachRelease((old) => {
  const versions = [old, current]
  for (const tracker of versions) {
    describe(`on the ${tracker.name} tracker`, () => {
      // Neither agent sends to peers, so what one reads has come from the tracker.
      let cluster, agents

      before(async () => {
        cluster = await MixedCluster.open()
        await cluster.startTracker(tracker)
        const args = ['--upload-limit', '0']
        agents = await Promise.all(versions.map((version) => cluster.connectAgent(version, { args })))
      })
      after(() => cluster.stop())

      for (const [position, version] of versions.entries()) {
        const { name } = version
        const pair = () => [agents[position], agents[1 - position]]

        test(`the blobs and trees that the ${name} agent publishes reach the other through the tracker`, async () => {
          const [writer, reader] = pair()
          for (const bytes of [Buffer.from(name), largeBlob(name)]) {
            const { digest, time } = await writer.put(bytes, { executable: true })
            const path = cluster.freshPath()
            const fetched = await reader.get(digest, path)
            assert.deepEqual([fetched.time, fetched.executable, fetched.received.fromPeers], [time, true, 0])
            assert.equal(idOf(readFileSync(path)), idOf(bytes))
          }
          const [source, path] = [sampleTree(cluster.freshPath(), name), cluster.freshPath()]
          const { id } = await writer.archive(source, { algo: 'sha-1' })
          await reader.checkout(id, path)
          assertSampleTree(path, source)
          assert.equal((await reader.archive(source, { algo: 'sha-1' })).id, id)
          for (const agent of agents) await until('its lane is open', async () => (await agent.status()).lane.open)
        })

        test(`the keys that the ${name} agent sets are read and deleted through the other`, async () => {
          const [writer, reader] = pair()
          await storeEntries(writer, [...toolEntries(name), { path: `/kv/${name}`, body: name }])
          await assertEntries(reader, toolEntries(name))
          assert.equal(await statusOf('DELETE', `${reader.url}/kv/${name}`), 200)
          assert.equal(await statusOf('GET', `${writer.url}/kv/${name}`), 404)
        })

        test(`the ${name} preheat and weed reach both agents, and status and where report it`, async () => {
          const [kept, unlisted] = ['kept', 'unlisted'].map((seed) => seededBytes(300 * KiB, `${name} ${seed}`))
          const keptId = await cluster.place(name, kept)
          await agents[position].put(unlisted)

          const preheated = await cluster.admin(version, ['preheat', keptId, idOf(unlisted)])
          assert.deepEqual(idsOf(preheated.agents), idsOf(agents))
          for (const agent of agents) {
            const digests = await digestsIn(agent)
            assert.ok(
              digests.includes(idOf(kept)) && digests.includes(idOf(unlisted)),
              `the ${agent.version.name} agent has not cached both files`,
            )
          }

          const weed = await cluster.weed(version, [keptId])
          assert.deepEqual([idsOf(weed.agents), weed.unreached], [idsOf(agents), []])
          for (const agent of agents) {
            assert.deepEqual(await digestsIn(agent), [idOf(kept)])
            await assert.rejects(agent.read(idOf(unlisted)), { code: 'not-found' })
          }

          const [status, where] = await Promise.all([
            cluster.admin(version, ['status']),
            cluster.admin(version, ['where', keptId]),
          ])
          assert.deepEqual([status.generation, idsOf(status.agents)], [weed.generation, idsOf(agents)])
          assert.deepEqual([where.digest, where.size, where.names], [idOf(kept), kept.length, [keptId]])
        })

        test(`the ${name} ban shuts the other version's agent out until it is lifted`, async () => {
          const [, agent] = pair()
          await cluster.admin(version, ['ban', agent.id])
          await until('the agent is disconnected', async () => !(await agent.status()).connected)
          await assert.rejects(agent.put(Buffer.from('banned')), { code: 'not-allowed' })

          await cluster.admin(version, ['ban', '--lift', agent.id])
          await cluster.connected(agent)
          assert.equal((await agent.put(Buffer.from('lifted'))).digest, idOf('lifted'))
        })

        test(`the ${name} rotate ends a token, and makes one that the other version's command can use`, async () => {
          const other = versions[1 - position]
          const earlier = await placeFile(cluster.freshPath(), readFileSync(cluster.token('read')))

          const { tokenFile } = await cluster.admin(version, ['rotate', 'read'])

          const results = await Promise.all(
            [tokenFile, earlier].map((token) => other.run(['status', ...cluster.access(token)])),
          )
          assert.deepEqual(
            results.map(({ code }) => code),
            [0, 4],
          )
        })
      }
    })
  }
})
