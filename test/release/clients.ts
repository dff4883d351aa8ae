/** The command and the library of one version use the agent of the other. */
import assert from 'node:assert/strict'
import { createHash } from 'node:crypto'
import { lstatSync, readFileSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { after, before, describe, test } from 'node:test'
import { launch, succeeded } from '../support/cluster.ts'
import { idOf, KiB, placeFile, seededBytes, streamOf } from '../support/data.ts'
import { clientOf, MixedCluster } from './support/mixed-cluster.ts'
import { assertSampleTree, largeBlob, sampleTree, treeCommand } from './support/samples.ts'
import { current, forEachRelease } from './support/versions.ts'

forEachRelease((old) => {
  for (const [client, daemons] of [
    [old, current],
    [current, old],
  ]) {
    describe(`against the ${daemons.name} agent`, () => {
      let cluster, agent, library, env
      const run = (args, options) => client.run(args, { env, ...options })
      const json = (args) => client.json(args, { env })

      before(async () => {
        cluster = await MixedCluster.open()
        await cluster.startTracker(daemons)
        agent = await cluster.connectAgent(daemons)
        library = clientOf(client, agent.socket)
        env = { PEERCACHE_SOCKET: agent.socket }
      })
      after(() => cluster.stop())

      test(`the ${client.name} get and prefetch fetch files`, async () => {
        const [bytes, path] = [largeBlob('get'), cluster.freshPath()]
        const id = await cluster.place('get', bytes, 0o555)

        const fetched = await json(['get', id, '-o', path])
        assert.deepEqual([fetched.digest, fetched.received.fromTracker], [idOf(bytes), bytes.length])
        assert.equal(idOf(readFileSync(path)), idOf(bytes))
        assert.ok(statSync(path).mode & 0o100, 'the file is not executable')
        assert.equal(idOf(succeeded(await run(['get', id])).bytes), idOf(bytes))
        const [prefetched] = await json(['prefetch', await cluster.place('prefetch', 'prefetched')])
        assert.deepEqual([prefetched.id, prefetched.digest], ['path:prefetch', idOf('prefetched')])
        assert.equal((await run(['get', 'path:missing'])).code, 3)
      })

      test(`the ${client.name} put publishes files and standard input`, async () => {
        const bytes = largeBlob('put')
        const path = await placeFile(cluster.freshPath(), bytes, 0o755)

        const [published] = await json(['put', path, '--ttl', '1d'])
        assert.deepEqual([published.digest, published.executable], [idOf(bytes), true])
        assert.equal(idOf(await agent.read(published.digest)), idOf(bytes))
        const { stdout } = succeeded(await run(['put', '-', '--algo', 'sha-1'], { input: 'piped' }))
        const alias = `sha1:${createHash('sha1').update('piped').digest('hex')}`
        assert.equal(stdout, `${idOf('piped')}  ${alias}  -\n`)
        assert.equal(String(await agent.read(alias)), 'piped')
      })

      test(`the ${client.name} archive gives the id that the other version gives, and run runs the tree`, async () => {
        const source = sampleTree(cluster.freshPath(), 'archive')

        const { id } = await json(['archive', source, '--', ...treeCommand])

        const { code, stdout } = await run(['run', id, '--', 'farm'])
        assert.deepEqual([code, stdout], [7, 'hello farm\n'])
        assert.equal((await agent.archive(source, { command: treeCommand })).id, id)
      })

      for (const link of ['auto', 'hard', 'symlink', 'copy']) {
        test(`the ${client.name} checkout lays a tree out with --link ${link}`, async () => {
          const [source, path] = [sampleTree(cluster.freshPath(), link), cluster.freshPath()]
          const { id } = await agent.archive(source)

          await json(['checkout', id, path, '--link', link])

          const file = join(path, 'large.bin')
          assert.equal(lstatSync(file).isSymbolicLink(), link === 'symlink')
          // Which method `auto` picks is not part of the promise.
          if (link !== 'auto') assert.equal(lstatSync(file).nlink > 1, link === 'hard')
          if (link === 'symlink') assert.equal(succeeded(await launch('diff', ['-r', source, path]).ended).stdout, '')
          else assertSampleTree(path, source)
        })
      }

      test(`the ${client.name} ls, status, verify and doctor describe the agent`, async () => {
        await agent.prefetch(await cluster.place('listed', 'listed'))

        const entries = await json(['ls'])
        const entry = entries.find(({ digest }) => digest === idOf('listed'))
        assert.deepEqual([entry.names, entry.size, readFileSync(entry.path, 'utf8')], [['path:listed'], 6, 'listed'])
        const status = await json(['status'])
        assert.deepEqual([status.id, status.connected, status.cache.files], [agent.id, true, entries.length])
        const verified = await json(['verify'])
        assert.deepEqual([verified.files, verified.dropped], [entries.length, []])
        const findings = await json(['doctor', cluster.home])
        assert.equal(findings.find(({ check }) => check === 'tracker')?.result, 'ok')

        // The text forms read more of the agent's answers than --json does, which passes them on.
        for (const args of [['ls'], ['status'], ['verify'], ['doctor', cluster.home]])
          assert.doesNotMatch(succeeded(await run(args)).stdout, /undefined|NaN|\[object/)
      })

      test(`the ${client.name} library publishes and fetches files, and throws its own error type`, async () => {
        const [bytes, path] = [largeBlob('library'), cluster.freshPath()]
        const small = seededBytes(KiB, 'library')
        assert.equal((await library.put(streamOf(small, small))).digest, idOf(Buffer.concat([small, small])))
        assert.equal((await library.put(small, { ttlMs: 60_000, executable: true })).executable, true)

        const id = await cluster.place('library', bytes)
        assert.equal((await library.get(id, path)).digest, idOf(bytes))
        assert.equal(idOf(readFileSync(path)), idOf(bytes))
        assert.equal(idOf(await library.read(id)), idOf(bytes))
        assert.equal((await library.prefetch(id)).size, bytes.length)
        assert.equal((await library.list()).find(({ digest }) => digest === idOf(bytes))?.size, bytes.length)
        assert.equal((await library.status()).id, agent.id)
        assert.deepEqual((await library.verify()).dropped, [])
        await assert.rejects(
          library.read('path:missing'),
          (error) => error instanceof client.library.PeercacheError && error.code === 'not-found',
        )
      })

      test(`the ${client.name} library archives, checks out and runs trees`, async () => {
        const [source, path] = [sampleTree(cluster.freshPath(), 'library'), cluster.freshPath()]

        const { id } = await library.archive(source, { command: treeCommand })

        assert.deepEqual((await library.checkout(id, path)).command, treeCommand)
        assertSampleTree(path, source)
        assert.equal((await library.run(id, { stdio: 'ignore' })).exitCode, 7)
      })
    })
  }
})
