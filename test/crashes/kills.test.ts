/** Real SIGKILLs, spread over the disk changes of each kind of work. KILL_POINTS=1000 tries every one. */
import assert from 'node:assert/strict'
import { once } from 'node:events'
import { join } from 'node:path'
import { test } from 'node:test'
import * as client from '../../client/index.ts'
import { ignoreNotFound } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { scanWhole } from '../../shared/io/scan.ts'
import { notesOf } from '../../tracker/store/list-notes.ts'
import { headerBytes } from '../../tracker/store/volume-format.ts'
import { Cluster, root, until } from '../support/cluster.ts'
import { filesContaining, idOf, idOfFile, KiB, seededBytes } from '../support/data.ts'
import { makeTree } from '../support/trees.ts'

const points = Number(process.env.KILL_POINTS ?? 4)
const node = ['--import', join(root, 'test/support/kill-switch.js')]

async function arm(daemon, killAt) {
  daemon.process.child.send({ killAt }, () => {})
  return (await once(daemon.process.child, 'message'))[0]
}

const put = ({ agent, cacheless, bytes }) => ({
  run: () => agent.put(bytes),
  async check(acknowledged) {
    if (!acknowledged) await agent.put(bytes)
    assert.equal(idOf(await cacheless.read(idOf(bytes))), idOf(bytes))
  },
})

/** Each prepares some work. `run` may be cut short; `check` follows the restart, and is told if `run` succeeded. */
const kindsOfWork = {
  async get({ cluster, agent, bytes, round }) {
    const id = await cluster.place(`file${round}`, bytes)
    return {
      run: async () => assert.equal(idOf(await agent.read(id)), idOf(bytes)),
      check: async () => assert.equal(idOf(await agent.read(id)), idOf(bytes)),
    }
  },

  async stream({ cluster, agent, round }) {
    const bytes = seededBytes(limits.streamedBytes, round)
    const [id, path] = [await cluster.place(`file${round}`, bytes), cluster.path(`copy${round}`)]
    const get = async () => {
      await client.get(id, path, { socket: agent.socket })
      assert.equal(await idOfFile(path), idOf(bytes))
    }
    return { run: get, check: get, leastChanges: bytes.length / limits.maxBlockBytes }
  },

  put,

  /** It is written by worker threads, and checked as it arrives. */
  'long put': ({ round, ...rest }) => put({ ...rest, bytes: seededBytes(2 * limits.segmentBytes + 1, round) }),

  async rm({ cluster, agent, cacheless, bytes, round }) {
    const files = { secret: bytes, other: `other ${round}` }
    const { id } = await agent.archive(makeTree(cluster.path(`tree${round}`), files))
    const ids = [id, ...Object.values(files).map(idOf)]
    const isListed = async (list) => (await list).some(({ digest }) => ids.includes(digest))
    return {
      run: () => cluster.remove([id], { erase: true }),
      async check() {
        // If the plan became durable, the removal finishes by itself. If not, the tree is whole, and this removes it.
        if (await cluster.where(id).catch(ignoreNotFound))
          await cluster
            .remove([id], { erase: true })
            .catch((error) => assert.match(error.message, /the tracker has no/))
        await until('the store has none of the tree', async () => !(await isListed(cacheless.published({ all: true }))))
        await until('the agent has none of it', async () => !(await isListed(agent.list())))
        await until(
          'it is erased',
          () => filesContaining(join(cluster.tracker.data, 'volumes'), bytes.subarray(0, 32)).length === 0,
        )
      },
    }
  },

  async weed({ cluster, agent, cacheless, bytes, round }) {
    const unkept = [1, 2, 3].map((part) => seededBytes(300 * KiB, `unkept ${round} ${part}`))
    for (const blob of [...unkept, bytes]) await agent.put(blob)
    const { generation } = await cluster.status()
    return {
      run: () => cluster.weed({ keep: [idOf(bytes)] }),
      async check() {
        // If the order never became durable, nothing may have happened. If it did, the weed finishes by itself.
        if ((await cluster.status()).generation === generation) {
          for (const blob of unkept) assert.equal(idOf(await cacheless.read(idOf(blob))), idOf(blob))
          await cluster.weed({ keep: [idOf(bytes)] })
        }
        // A compaction that was cut short may have copied the blob's list note once more.
        const { digest, list } = scanWhole(bytes)
        const noteBytes = headerBytes + notesOf(digest, list)[0].bytes.length
        const mostBytes = bytes.length + list.count * headerBytes + 2 * noteBytes
        await until('the store is weeded', async () => (await cluster.status()).store.bytes <= mostBytes)
        await until('the agent is weeded', async () => (await agent.status()).generation === generation + 1)
        assert.deepEqual(
          (await agent.list()).map(({ digest }) => digest),
          [idOf(bytes)],
        )
        assert.equal(idOf(await cacheless.read(idOf(bytes))), idOf(bytes))
      },
    }
  },
}

for (const side of ['agent', 'tracker']) {
  test(`a kill of the ${side} at any point of get, a stream, put, rm or weed loses nothing that was promised`, async (t) => {
    const cluster = await Cluster.start(t, { node })
    const [[agent], [cacheless]] = await Promise.all([
      cluster.addAgents(1, { node }),
      cluster.addAgents(1, { args: ['--max-size', '0'] }),
    ])
    const victim = side === 'agent' ? agent : cluster.tracker
    let round = 0
    for (const [name, prepare] of Object.entries(kindsOfWork)) {
      let kills = 0
      const attempt = async (killAt) => {
        const work = await prepare({ cluster, agent, cacheless, bytes: seededBytes(1500 * KiB, ++round), round })
        await arm(victim, killAt)
        const { ended } = victim.process
        const running = work.run().then(
          () => true,
          (error) => (assert.equal(error.code, 'unreachable', error.stack), false),
        )
        await Promise.race([running, ended])
        const changes = await Promise.race([arm(victim, undefined).catch(() => undefined), ended.then(() => undefined)])
        if (changes === undefined) {
          assert.equal((await ended).signal, 'SIGKILL')
          kills++
          await victim.start()
        }
        // This shows that the writes of a relay's thread are counted.
        else if (side === 'agent') assert.ok(changes >= (work.leastChanges ?? 1), `${changes} changes`)
        await work.check(await running)
        for (const { path, digest } of await agent.list()) assert.equal(await idOfFile(path), digest)
        return changes
      }
      // The first round also clears away what the earlier kinds of work left.
      await attempt(undefined)
      const changes = await attempt(undefined)
      const count = Math.min(points, changes)
      for (let point = 0; point < count; point++)
        await attempt(1 + Math.floor((point * (changes - 1)) / Math.max(1, count - 1)))
      t.diagnostic(`${name}: ${kills} kills among ${changes} changes`)
      assert.ok(kills > 0)
    }
  })
}
