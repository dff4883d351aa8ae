import assert from 'node:assert/strict'
import { after, before, test } from 'node:test'
import { listRefs } from '../../client/index.ts'
import { assertFailure, Cluster, isNotFound, succeeded, until } from '../support/cluster.ts'
import { hexOf, idOf, KiB, seededBytes } from '../support/data.ts'
import { statusOf } from '../support/http.ts'
import { describeTree, entryFor, makeTree } from '../support/trees.ts'

let cluster, writer, reader
const fresh = () => cluster.freshPath()
const json = async (agent, args) => JSON.parse(succeeded(await agent.run([...args, '--json'])).stdout)
const isGone = (id) => isNotFound(reader.read(id))

before(async () => {
  cluster = await Cluster.start()
  // The reader caches nothing, so whatever it reads is still in the tracker's store.
  ;[[writer], [reader]] = await Promise.all([
    cluster.addAgents(1),
    cluster.addAgents(1, { token: cluster.token('read'), args: ['--max-size', '0'] }),
  ])
})
after(() => cluster.stop())

test('ref set, get, ls and rm, and every agent sees each change at once', async () => {
  const [one, two] = await Promise.all(['one', 'two'].map(async (text) => (await writer.put(Buffer.from(text))).digest))
  const name = 'Tools/x_y@1.0+b-2'
  assert.deepEqual(await json(writer, ['ref', 'set', name, one]), { name, digest: one, previous: null })
  assert.equal(String(await reader.read(`ref:${name}`)), 'one')
  assert.deepEqual(await writer.setRef(`ref:${name}`, two), { name, digest: two, previous: one })
  assert.equal(succeeded(await reader.run(['get', `REF:${name}`])).stdout, 'two')
  assert.equal(succeeded(await reader.run(['ref', 'get', name])).stdout, `${two}\n`)
  assert.equal((await cluster.where(`ref:${name}`)).digest, two)

  await writer.setRef('Tools/a', `ref:${name}`)
  await writer.setRef('tools/a', one)
  const listed = await json(reader, ['ref', 'ls', 'Tools/'])
  assert.deepEqual(listed, [await reader.getRef('Tools/a'), await reader.getRef(name)])
  assert.ok(Math.abs(Date.parse(listed[0].time) - Date.now()) < 600_000)
  assert.deepEqual(await json(writer, ['ref', 'rm', name]), [listed[1]])
  assertFailure(await reader.run(['get', `ref:${name}`]), 3, /there is no ref:Tools\/x_y/)
  await assert.rejects(writer.deleteRef(name), { code: 'not-found' })
  assert.equal(String(await reader.read(two)), 'two')
})

test('a wrong name, a missing blob or a read token changes nothing', async () => {
  const { digest } = await writer.put(Buffer.from('guarded'), { ref: 'guarded' })
  for (const name of ['', 'a b', 'é', '/a', 'a/', 'a//b', 'a/../b', './a', 'a:b', 'x'.repeat(256)])
    await assert.rejects(writer.setRef(name, digest), { code: 'invalid', message: /the ref name/ }, name)
  assert.equal((await writer.setRef('x'.repeat(255), digest)).digest, digest)
  await assert.rejects(writer.put(Buffer.from('unnamed'), { ref: 'a b' }), { code: 'invalid' })
  assert.ok(await isGone(idOf('unnamed')))
  assertFailure(await writer.run(['put', 'a', 'b', '--ref', 'two']), 2, /a ref points to one file/)

  await assert.rejects(writer.setRef('guarded', idOf('never published')), { code: 'not-found' })
  const broken = await writer.put(Buffer.from(JSON.stringify({ files: { lost: entryFor('lost') } })))
  await assert.rejects(writer.setRef('guarded', broken.digest), {
    code: 'not-found',
    message: new RegExp(`${hexOf('lost')}, which`),
  })
  await assert.rejects(reader.setRef('guarded', broken.digest), { code: 'not-allowed', message: /write\.token/ })
  await assert.rejects(reader.deleteRef('guarded'), { code: 'not-allowed' })
  assert.equal((await reader.getRef('guarded')).digest, digest)
})

test('of the changes that expect the same value, exactly one succeeds', async () => {
  const ids = await Promise.all(
    [0, 1, 2, 3, 4, 5].map(async (n) => (await writer.put(Buffer.from(`racer ${n}`))).digest),
  )
  let current = null
  for (const racers of [ids.slice(0, 3), ids.slice(3)]) {
    const outcomes = await Promise.allSettled(racers.map((id) => writer.setRef('raced', id, { expect: current })))
    const won = outcomes.flatMap(({ value }) => value ?? [])
    assert.deepEqual(
      won.map(({ previous }) => previous),
      [current],
    )
    current = won[0].digest
    assert.equal((await reader.getRef('raced')).digest, current)
  }
  assertFailure(
    await writer.run(['ref', 'set', 'raced', ids[0], '--expect', 'none']),
    1,
    /points to sha256:.*none was expected; nothing was changed/,
  )
  assertFailure(await writer.run(['ref', 'set', 'absent', ids[0], '--expect', ids[1]]), 1, /does not exist/)
  assert.equal((await writer.setRef('raced', ids[0], { expect: 'ref:raced' })).previous, current)
})

test('a ref keeps a tree, its includes and their files through --ttl, a weed and a kill, and then their own lifetimes apply', async () => {
  const ttlMs = 2500
  const base = await writer.archive(makeTree(fresh(), { base: 'base file' }), {
    ttlMs,
    algo: 'sha-1',
    ref: 'kept/base',
  })
  const tree = await writer.archive(makeTree(fresh(), { own: 'own file', empty: '' }), {
    ttlMs,
    algo: 'sha-1',
    includes: [base.id],
    ref: 'kept/tree',
  })
  await writer.deleteRef('kept/base')
  await writer.put(Buffer.from('single'), { ttlMs, ref: 'kept/file' })
  const { digest: unreferenced } = await writer.put(Buffer.from('no ref'), { ttlMs })
  await until('what has no ref has expired', () => isGone(unreferenced))
  await cluster.weed({ keep: [] })
  await cluster.tracker.stop('SIGKILL')
  await cluster.tracker.start()

  const path = fresh()
  await reader.checkout('ref:kept/tree', path)
  assert.deepEqual(describeTree(path), { base: '444 base file', empty: '444 ', own: '444 own file' })
  assert.equal(String(await reader.read('ref:kept/file')), 'single')

  await writer.setRef('kept/tree', base.id)
  await until('the file that only the old target had has expired', () => isGone(idOf('own file')))
  await until('the old target has expired', () => isGone(tree.id))
  assert.deepEqual([await isGone(idOf('base file')), await isGone(idOf('single'))], [false, false])
  await writer.deleteRef('kept/tree')
  await until('the rest has expired', () => isGone(idOf('base file')))
})

test('run, prefetch, preheat and --include take a ref', async () => {
  const source = makeTree(fresh(), { say: ['#!/bin/sh\necho ran', 0o755] })
  const { id } = await json(writer, ['archive', source, '--ref', 'runnable'])
  assert.equal((await writer.prefetch('ref:runnable')).digest, id)
  const including = await writer.archive(makeTree(fresh(), {}), {
    includes: ['ref:runnable'],
    command: ['./say'],
    ref: 'including',
  })
  assert.ok(String(await reader.read(including.id)).includes(id.slice(7)))
  assert.equal(succeeded(await reader.run(['run', 'ref:including'])).stdout, 'ran\n')

  const [cold] = await cluster.addAgents(1, { args: ['--zone', 'cold'] })
  succeeded(await cluster.run(['preheat', 'ref:runnable', '--zone', 'cold']))
  assert.deepEqual(await cold.cached(), [id, idOf('#!/bin/sh\necho ran')].sort())
})

test('more refs than fit in one message are listed in order', async () => {
  const { digest } = await writer.put(Buffer.from('many'))
  const names = Array.from({ length: 1010 }, (_, number) => `many/${String(number).padStart(250, '0')}`)
  for (let at = 0; at < names.length; at += 101)
    await Promise.all(names.slice(at, at + 101).map((name) => writer.setRef(name, digest)))
  assert.deepEqual(
    (await listRefs('many/', { socket: reader.socket })).map(({ name }) => name),
    names,
  )
  assert.equal((await reader.published()).find((item) => item.digest === digest).refs.length, 1000)
})

test("a build tool's value that has a ref is not evicted from a full store", async (t) => {
  const small = await Cluster.start(t, { args: ['--max-size', '4M'] })
  const [agent] = await small.addAgents(1, { args: ['--http', '0', '--max-size', '0'] })
  const values = Array.from({ length: 16 }, (_, seed) => seededBytes(400 * KiB, seed))
  for (const [at, body] of values.entries()) {
    assert.equal(await statusOf('PUT', `${agent.url}/cas/${hexOf(body)}`, { body }), 200)
    if (at === 0) await agent.setRef('first', idOf(body))
  }
  await assert.rejects(agent.read(idOf(values[1])), { code: 'not-found' })
  assert.equal(idOf(await agent.read('ref:first')), idOf(values[0]))
})
