import assert from 'node:assert/strict'
import { chmod, lstat, readFile, rm, stat, symlink, utimes, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { after, before, describe, test } from 'node:test'
import {
  assertFailure,
  Cluster,
  isNotFound,
  launch,
  launchPeercache,
  main,
  peercache,
  succeeded,
  until,
} from '../support/cluster.ts'
import { limits } from '../../shared/base/limits.ts'
import { idOf, KiB, MiB, placeFile, seededBytes, streamOf } from '../support/data.ts'
import { addRelayedAgent } from '../support/relay.ts'

describe('files through a running cluster', () => {
  let cluster, one, other, publisher
  before(async () => {
    // With one holder, the tracker sends not even a small file. The publisher keeps nothing, so it is no holder.
    cluster = await Cluster.start(undefined, { args: ['--min-holders', '1'] })
    ;[[one], other, [publisher]] = await Promise.all([
      cluster.addAgents(1),
      addRelayedAgent(cluster),
      cluster.addAgents(1, { args: ['--max-size', '0'] }),
    ])
    await other.connectToPeer(one)
  })
  after(() => cluster.stop())

  /** Blocks that the agent already has in other files are reused; the rest must come from `source`. */
  async function assertArrives(agent, id, bytes, source) {
    const earlier = (await agent.status()).received
    assert.equal(idOf(await agent.read(id)), idOf(bytes))
    const { received } = await agent.status()
    assert.equal(received[source] - earlier[source] + received.reused - earlier.reused, bytes.length, source)
  }

  const bounds = [64 * KiB, 256 * KiB, MiB, 2 * MiB, 4 * MiB].flatMap((bound) => [bound - 1, bound, bound + 1])
  for (const size of [0, 1, ...bounds]) {
    test(`${size} bytes arrive right from the origin, from a peer and from the store`, async () => {
      // Zeros are never cut before the longest length, so they meet that bound exactly.
      for (const [kind, bytes] of Object.entries({ random: seededBytes(size), zeros: Buffer.alloc(size) })) {
        const id = await cluster.place(`${kind}-${size}`, bytes)
        await assertArrives(one, id, bytes, 'fromTracker')
        await assertArrives(other, id, bytes, 'fromPeers')
      }
      const published = seededBytes(size, `published ${size}`)
      const { digest } = await publisher.put(published)
      assert.equal(digest, idOf(published))
      await assertArrives(one, digest, published, 'fromTracker')
    })
  }

  test('names with spaces, percent signs, other scripts and control characters work, and stay text', async () => {
    const names = [
      'a b/c d.txt',
      '100%25 %2e%2e',
      'файл/文件 😀.tar',
      'ملف',
      ' lead and trail ',
      'new\nline\u001b[2J',
      '-o',
    ]
    for (const name of names) {
      const output = cluster.path(`out ${name.replace('/', '_')}`)
      succeeded(await one.run(['get', await cluster.place(name, `in ${name}`), '-o', output]))
      assert.equal(await readFile(output, 'utf8'), `in ${name}`)
    }
    const listed = JSON.parse(succeeded(await one.run(['ls', '--json'])).stdout).flatMap((entry) => entry.names)
    for (const name of names) assert.ok(listed.includes(`path:${name}`), name)
    assert.match(succeeded(await one.run(['ls'])).stdout, /path:new\\u000aline\\u001b\[2J$/m)
  })

  test("get -o gives the caller's own copy, with the record's time and executable flag", async () => {
    const id = await cluster.place('tool', '#!/bin/sh\n', 0o555)
    const time = new Date('2020-02-03T04:05:06.789Z')
    await utimes(join(cluster.origin, 'tool'), time, time.getTime() / 1000 + 0.0002)
    const output = cluster.path('tool')
    await writeFile(output, 'to be replaced')
    succeeded(await one.run(['get', id, '-o', output]))
    const stats = await stat(output)
    assert.deepEqual([Math.floor(stats.mtimeMs), stats.mode & 0o700, stats.nlink], [time.getTime(), 0o700, 1])
    await writeFile(output, 'scribbled on')
    assert.equal(String(await one.read(id)), '#!/bin/sh\n')

    succeeded(await one.run(['get', await cluster.place('plain', 'x'), '-o', output]))
    assert.equal((await stat(output)).mode & 0o111, 0)
  })

  test('get replaces a link and spares its target, and writes into a pipe or a descriptor as it is', async () => {
    const id = await cluster.place('through', 'through')
    const [target, link, fifo] = ['target', 'link', 'fifo'].map((name) => cluster.path(name))
    await writeFile(target, 'old')
    await symlink(target, link)
    succeeded(await one.run(['get', id, '-o', link]))
    assert.deepEqual([(await lstat(link)).isSymbolicLink(), await readFile(target, 'utf8')], [false, 'old'])
    const script = '"$0" "$1" get "$2" --socket "$3" -o /dev/stdout >> "$4"'
    succeeded(await launch('sh', ['-c', script, process.execPath, main, id, one.socket, target]).ended)
    assert.equal(await readFile(target, 'utf8'), 'oldthrough')

    succeeded(await launch('mkfifo', [fifo]).ended)
    const [result, text] = await Promise.all([one.run(['get', id, '-o', fifo]), readFile(fifo, 'utf8')])
    assert.deepEqual([result.code, text, (await lstat(fifo)).isFIFO()], [0, 'through', true])
  })

  test('get without -o prints the bytes and nothing else, and is quiet when its reader leaves', async () => {
    const bytes = seededBytes(9 * MiB)
    const id = await cluster.place('piped', bytes)
    const whole = succeeded(await peercache(['get', id], { env: { PEERCACHE_SOCKET: one.socket } }))
    assert.deepEqual([idOf(whole.bytes), whole.stderr], [idOf(bytes), ''])
    const script = '"$0" "$1" get "$2" --socket "$3" | head -c 10'
    const cut = await launch('sh', ['-c', script, process.execPath, main, id, one.socket]).ended
    assert.deepEqual([cut.bytes, cut.stderr], [bytes.subarray(0, 10), ''])
  })

  test('put prints a line a file, takes standard input, and keeps the executable flag', async () => {
    const file = await placeFile(cluster.path('run me'), 'a program', 0o755)
    const { stdout } = succeeded(await one.run(['put', file, '-'], { input: 'from a pipe' }))
    assert.equal(stdout, `${idOf('a program')}  ${file}\n${idOf('from a pipe')}  -\n`)
    assert.equal((await other.prefetch(idOf('a program'))).executable, true)
    assert.equal((await other.prefetch(idOf('from a pipe'))).executable, false)
    const [again] = JSON.parse(succeeded(await other.run(['put', '-', '--json'], { input: 'a program' })).stdout)
    assert.deepEqual([again.digest, again.executable, again.file], [idOf('a program'), true, '-'])
  })

  test('what is published again, or nearly so, takes little more room in the store', async () => {
    const bytes = seededBytes(12 * MiB)
    await one.put(bytes)
    const { store } = await cluster.status()
    await other.put(bytes)
    assert.deepEqual((await cluster.status()).store, store)
    await other.put(streamOf(bytes.subarray(0, 5 * MiB), Buffer.from('inserted'), bytes.subarray(5 * MiB)))
    assert.ok((await cluster.status()).store.bytes - store.bytes < 2 * MiB)
  })

  test('a put whose client dies or whose stream fails publishes nothing', async () => {
    async function abandonPuts(start) {
      const { child, ended } = launchPeercache(['put', '-', '--socket', one.socket], { input: null })
      await new Promise((resolve) => child.stdin.write(start, resolve))
      child.kill('SIGKILL')
      await ended
      async function* failing() {
        yield start
        throw new Error('the producer failed')
      }
      await assert.rejects(one.put(failing()), /the producer failed/)
      await assert.rejects(other.prefetch(idOf(start)), { code: 'not-found' })
    }
    // A dry run with an empty keep list counts every blob that has a record.
    const published = async () => (await cluster.weed({ keep: [], dryRun: true })).store.dropped
    await one.put(Buffer.from('something to count'))
    const [earlier, { store }] = [await published(), await cluster.status()]
    assert.ok(earlier.files > 0)

    // An upload starts once more than two segments have been read. Until then, nothing may reach the store.
    await abandonPuts(seededBytes(2 * limits.segmentBytes, 'cut short early'))
    assert.deepEqual((await cluster.status()).store, store)
    await abandonPuts(seededBytes(9 * MiB, 'cut short'))
    assert.deepEqual(await published(), earlier)
  })

  test('clients that hold their puts open do not keep another from publishing', async () => {
    const leaving = new AbortController()
    let reading = 0
    const idle = { [Symbol.asyncIterator]: () => ({ next: () => new Promise(() => reading++) }) }
    const held = Array.from({ length: 16 }, () =>
      assert.rejects(one.put(idle, { signal: leaving.signal }), { name: 'AbortError' }),
    )
    await until('they have every turn', () => reading === 16)
    assert.equal((await one.put(Buffer.from('my turn'))).digest, idOf('my turn'))
    leaving.abort()
    await Promise.all(held)
  })

  test('a file published with --ttl is gone when that has passed, unless someone published it for good', async () => {
    succeeded(await one.run(['put', '-'], { input: 'for good' }))
    for (const input of ['for good', 'fleeting']) succeeded(await one.run(['put', '-', '--ttl', '4s'], { input }))
    await until('it expires', () => isNotFound(cluster.where(idOf('fleeting'))))
    assert.equal(String(await other.read(idOf('for good'))), 'for good')
  })

  test('a name follows its file when that is replaced, edited in place with its time set back, or removed', async () => {
    const path = join(cluster.origin, 'moving')
    const id = await cluster.place('moving', 'first')
    await utimes(path, 1000, 1000)
    assert.equal(String(await one.read(id)), 'first')
    await chmod(path, 0o644)
    await writeFile(path, 'other')
    await chmod(path, 0o444)
    await utimes(path, 1000, 1000)
    assert.equal(String(await one.read(id)), 'other')
    await cluster.place('moving', 'the third')
    assert.equal(String(await one.read(id)), 'the third')
    await until(
      'only the latest is cached',
      async () => (await one.list()).filter(({ names }) => names.includes(id)).length === 1,
    )
    await assert.rejects(other.read(idOf('first')), { code: 'not-found' })
    await rm(path)
    await assert.rejects(one.read(id), { code: 'not-found' })
  })

  test('a file that is new in the origin comes to be known by digest without being named', async () => {
    await cluster.place('deep/down/unnamed', 'never asked for by name')
    const id = idOf('never asked for by name')
    // An unknown digest starts a walk of the origin only if the last one was long enough ago.
    await until('it is indexed', () => cluster.where(id).catch((error) => assert.equal(error.code, 'not-found')))
    assert.equal(String(await one.read(id)), 'never asked for by name')
  })

  test('prefetch fills the cache with every id that exists, and then fails for one that does not', async () => {
    const ids = await Promise.all(
      Array.from({ length: 40 }, (_, n) => cluster.place(`many/${n}`, seededBytes(n * 9 * KiB))),
    )
    assertFailure(await other.run(['prefetch', 'path:many/none', ...ids]), 3, /path:many\/none/)
    const entries = await other.list()
    for (const id of ids) {
      const { path, digest, size } = entries.find(({ names }) => names.includes(id))
      const [bytes, { mode }] = await Promise.all([readFile(path), stat(path)])
      assert.deepEqual([idOf(bytes), bytes.length, mode & 0o222], [digest, size, 0])
    }
  })

  test('status and where tell of the agent, the cluster and a file, as text and as JSON', async () => {
    const id = await cluster.place('001/002/03', 'shown')
    await one.prefetch(id)
    const agent = JSON.parse(succeeded(await one.run(['status', '--json'])).stdout)
    const entries = await one.list()
    assert.deepEqual([agent.generation, agent.connected, agent.badBlocks], [0, true, 0])
    assert.deepEqual(
      [agent.cache.files, agent.cache.bytes],
      [entries.length, entries.reduce((sum, { size }) => sum + size, 0)],
    )
    assert.ok(agent.sent > 0 && agent.received.fromTracker > 0)
    assert.match(succeeded(await one.run(['status'])).stdout, /^tracker +connected to 127\.0\.0\.1:\d+$/m)

    const whole = JSON.parse(succeeded(await cluster.run(['status', '--json'], 'read')).stdout)
    assert.deepEqual(
      whole.agents.map(({ address }) => address).sort(),
      [one, other, publisher].map(({ address }) => address).sort(),
    )
    assert.match(succeeded(await cluster.run(['status'])).stdout, /^agents +3$/m)

    const file = JSON.parse(succeeded(await cluster.run(['where', '00100203', '--json'], 'read')).stdout)
    assert.deepEqual(
      [file.digest, file.names, file.holders[0].address],
      [idOf('shown'), ['sid:00100203', id], one.address],
    )
    assert.match(succeeded(await cluster.run(['where', id])).stdout, /^holders +1$/m)
  })
})
