/** Runs examples/backup-tracker.sh. */
import assert from 'node:assert/strict'
import { rmSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { Cluster, launch, main, root, succeeded, until } from '../support/cluster.ts'
import { idOf, KiB, MiB, placeFile, seededBytes } from '../support/data.ts'
import { http, statusOf } from '../support/http.ts'
import { makeTree } from '../support/trees.ts'

test('a tracker that is restored from its backup has its tokens, files and keys, and agents drop just what it lacks', async (t) => {
  const cluster = await Cluster.start(t)
  const { tracker } = cluster
  const [[agent], [cacheless]] = await Promise.all([
    cluster.addAgents(1, { args: ['--http', '0'] }),
    cluster.addAgents(1, { args: ['--max-size', '0'] }),
  ])
  const bin = makeTree(cluster.path('bin'), {})
  await placeFile(join(bin, 'peercache'), `#!/bin/sh\nexec '${process.execPath}' '${main}' "$@"\n`, 0o755)
  const backup = (verb) =>
    launch(join(root, 'examples/backup-tracker.sh'), [verb, tracker.data, cluster.path('backup.tar')], {
      env: { PATH: `${bin}:${process.env.PATH}` },
    }).ended
  const saved = (await agent.put(seededBytes(2 * MiB))).digest
  await statusOf('PUT', `${agent.url}/kv/key`, { body: 'saved' })
  assert.match((await backup('save')).stderr, /in use/)
  await tracker.stop()
  succeeded(await backup('save'))
  await tracker.start()
  const later = (await agent.put(seededBytes(KiB))).digest
  await cluster.weed({ keep: [], keepTimeMs: 1 })

  await tracker.stop()
  assert.match((await backup('restore')).stderr, /not empty/)
  rmSync(tracker.data, { recursive: true })
  succeeded(await backup('restore'))
  await tracker.start()
  assert.equal(idOf(await cacheless.read(saved)), saved)
  await until('the agent has dropped it', async () => !(await agent.list()).some(({ digest }) => digest === later))
  assert.ok((await agent.list()).some(({ digest }) => digest === saved))
  assert.deepEqual([(await http('GET', `${agent.url}/kv/key`)).text, (await agent.status()).generation], ['saved', 0])
})
