import assert from 'node:assert/strict'
import { chmodSync, mkdirSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { after, before, test } from 'node:test'
import { listOrigin } from '../../client/index.ts'
import { assertFailure, Cluster, peercache, succeeded, until } from '../support/cluster.ts'
import { idOf, MiB } from '../support/data.ts'
import { describeTree, diffTrees, madeFiles, makeTree } from '../support/trees.ts'

let cluster, agent, reader
const fresh = () => cluster.freshPath()
const readOnly = (entries) => Object.fromEntries([...entries].map(([path, bytes]) => [path, [bytes, 0o444]]))

before(async () => {
  cluster = await Cluster.start()
  ;[[agent], [reader]] = await Promise.all([
    cluster.addAgents(1),
    cluster.addAgents(1, { token: cluster.token('read') }),
  ])
  makeTree(join(cluster.origin, 'sdk'), {
    'bin/cc': ['#!/bin/sh\ncat include/a.h', 0o555],
    'include/a.h': ['header', 0o444],
    'include/empty.h': ['', 0o444],
    'back\\slash é': ['odd', 0o444],
    cc: { link: 'bin/cc' },
    nothing: null,
  })
})
after(() => cluster.stop())

test('ls lists a directory of the origin, its top, or one file', async () => {
  const entries = JSON.parse(succeeded(await reader.run(['ls', 'path:sdk/', '--json'])).stdout)
  assert.deepEqual(
    entries.map(({ name, kind, target }) => [name, kind, target]),
    [
      ['back\\slash é', 'file', undefined],
      ['bin', 'directory', undefined],
      ['cc', 'link', 'bin/cc'],
      ['include', 'directory', undefined],
      ['nothing', 'directory', undefined],
    ],
  )
  assert.deepEqual([entries[0].size, Math.abs(Date.parse(entries[0].time) - Date.now()) < 600_000], [3, true])
  assert.match(succeeded(await reader.run(['ls', 'path:.'])).stdout, /^- +\S+Z +sdk\/\n$/)
  assert.deepEqual(
    (await listOrigin('path:sdk/include/a.h', { socket: reader.socket })).map(({ name }) => name),
    ['a.h'],
  )
  assertFailure(await reader.run(['ls', 'path:sdk/absent']), 3, /no directory "sdk\/absent"/)
  assertFailure(await reader.run(['ls', idOf('header')]), 2, /write path:<directory>/)
  assert.equal((await reader.status()).cache.files, 0)
})

test('a read token checks a directory out and runs in it, and it is the tree that archive makes', async () => {
  const [source, path] = [join(cluster.origin, 'sdk'), fresh()]
  const { digest } = await reader.checkout('path:sdk', path)
  assert.deepEqual(describeTree(path), describeTree(source))
  assert.equal(
    succeeded(await peercache(['run', 'path:sdk', '--socket', reader.socket, '--', './cc'])).stdout,
    'header',
  )
  assert.deepEqual([await agent.published({ all: true }), (await cluster.where('path:sdk')).digest], [[], digest])
  assertFailure(await reader.run(['get', 'path:sdk']), 3, /it is a directory, which ls and checkout take/)
  await assert.rejects(reader.checkout('path:sdk/absent', fresh()), { code: 'not-found' })
  assert.equal((await agent.archive(source)).id, digest)
})

test('each request sees the directory as it is then, through a link too, and a ref holds one version', async () => {
  const at = (path) => join(cluster.origin, path)
  makeTree(
    at('v1'),
    readOnly([
      ['file', 'one'],
      ['gone', 'gone'],
    ]),
  )
  makeTree(at('v2'), { ...readOnly([['file', 'two']]), outside: { link: cluster.token('admin') } })
  symlinkSync('v1', at('current'))
  const path = fresh()
  const first = await agent.checkout('path:current', path)
  assert.equal((await agent.setRef('v1', 'path:v1')).digest, first.digest)

  symlinkSync('v2', at('next'))
  renameSync(at('next'), at('current'))
  makeTree(at('v2'), readOnly([['added', 'added']]))
  await agent.checkout('path:current', path, { update: true })
  assert.deepEqual(describeTree(path), { added: '444 added', file: '444 two' })

  await cluster.weed({ keep: [] })
  await reader.checkout('ref:v1', path, { update: true })
  assert.deepEqual(describeTree(path), { file: '444 one', gone: '444 gone' })
})

test('a directory with a file that cannot be served is refused, and the error names the file', async () => {
  const top = makeTree(join(cluster.origin, 'unfinished'), { 'deep/writable': 'text' })
  await assert.rejects(agent.prefetch('path:unfinished'), {
    code: 'not-allowed',
    message: /unfinished\/deep\/writable is writable/,
  })
  chmodSync(join(top, 'deep/writable'), 0o444)
  writeFileSync(Buffer.from(`${top}/m\xe4rz`, 'latin1'), '')
  await assert.rejects(agent.prefetch('path:unfinished'), {
    code: 'failed',
    message: /unfinished\/m\\xe4rz.* is not UTF-8/,
  })
  rmSync(top, { recursive: true })
  mkdirSync(top)
  assert.equal((await agent.checkout('path:unfinished', fresh())).files, 0)
})

test("a weed takes a deleted directory's files out of the caches, however lately it was read", async () => {
  const top = makeTree(
    join(cluster.origin, 'brief'),
    readOnly([
      ['a', 'brief a'],
      ['b', 'brief b'],
    ]),
  )
  const [member] = await cluster.addAgents(1)
  const briefPaths = async () => (await member.list()).flatMap(({ names }) => names)
  await member.prefetch('path:brief')
  await until('the agent knows the paths of the files', async () => (await briefPaths()).length === 2)
  rmSync(top, { recursive: true })
  await cluster.weed({ keep: ['path:brief'] })
  await until('the files are gone', async () => (await briefPaths()).length === 0)
})

test('a preheated herd on a directory takes about one copy from the tracker', async () => {
  const source = makeTree(join(cluster.origin, 'herd'), readOnly(madeFiles(300, 16 * MiB, 3)))
  const herd = await cluster.addAgents(4, { args: ['--zone', 'herd'] })
  const sentBefore = (await cluster.status()).sent.byTracker
  succeeded(await cluster.run(['preheat', 'path:herd', '--zone', 'herd']))
  const sent = (await cluster.status()).sent.byTracker - sentBefore
  assert.ok(sent >= 16 * MiB && sent < 2 * 16 * MiB, `the tracker sent ${sent} bytes`)
  for (const member of herd) {
    const path = fresh()
    assert.deepEqual((await member.checkout('path:herd', path)).received, { fromTracker: 0, fromPeers: 0, reused: 0 })
    diffTrees(source, path)
  }
})
