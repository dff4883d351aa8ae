import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { once } from 'node:events'
import * as fs from 'node:fs'
import { connect, createServer } from 'node:net'
import { join } from 'node:path'
import { test } from 'node:test'
import * as library from '../../client/index.ts'
import { assertFailure, launch, main, root, succeeded, until } from '../support/cluster.ts'
import { hexOf, idOf, KiB, MiB, seededBytes } from '../support/data.ts'
import { agent, archive, checkOut, cluster, fresh, publisher, putManifest } from '../support/tree-farm.ts'
import { describeTree, diffTrees, entryFor, makeTree } from '../support/trees.ts'

test('a real tree comes back the same, and archiving it again reads and sends nothing', async () => {
  const [source, out] = [join(root, 'node_modules/@libp2p'), fresh()]
  const first = JSON.parse(succeeded(await publisher.run(['archive', source, '--json'])).stdout)
  assert.ok(first.files > 300 && first.sentBytes > MiB && first.hashedBytes === first.bytes)
  assert.deepEqual(JSON.parse(succeeded(await publisher.run(['archive', source, '--json'])).stdout), {
    ...first,
    hashedBytes: 0,
    sentBytes: 0,
  })
  succeeded(await agent.run(['checkout', first.id, out]))
  diffTrees(source, out)
})

test('modes, links, empty files and directories, and files of every size are kept; equal directories have equal ids', async () => {
  const [spread, large] = [seededBytes(3 * MiB), seededBytes(33 * MiB)]
  const entries = {
    'bin/tool': ['tool', 0o755],
    secret: ['secret', 0o600],
    empty: '',
    'a/b/c': null,
    up: { link: '../nowhere' },
    '10': 'ten',
    'é \\"\n': 'odd',
    spread,
    large,
  }
  const { id } = await archive(entries)
  assert.equal((await archive(Object.fromEntries(Object.entries(entries).reverse()))).id, id)
  assert.deepEqual(describeTree((await checkOut(id)).path), {
    10: '444 ten',
    a: 'directory',
    'a/b': 'directory',
    'a/b/c': 'directory',
    bin: 'directory',
    'bin/tool': '555 tool',
    empty: '444 ',
    large: `444 ${hexOf(large)}`,
    secret: '400 secret',
    spread: `444 ${hexOf(spread)}`,
    up: '-> ../nowhere',
    'é \\"\n': '444 odd',
  })
})

test('an edit that keeps size and time is seen, however soon it comes', async () => {
  const top = makeTree(fresh(), { file: '00' })
  const ids = new Set()
  for (let round = 10; round < 20; round++) {
    fs.writeFileSync(join(top, 'file'), String(round))
    fs.utimesSync(join(top, 'file'), 1, 1)
    ids.add((await publisher.archive(top)).id)
  }
  assert.equal(ids.size, 10)
})

test('archive fails, and names the file, if that changes meanwhile or is not a regular file', async () => {
  const top = makeTree(fresh(), { 'a-first': seededBytes(2 * MiB, 'steady'), busy: 'x' })
  const writer = setInterval(() => fs.appendFileSync(join(top, 'busy'), 'x'), 1)
  await assert.rejects(
    publisher.archive(top).finally(() => clearInterval(writer)),
    { code: 'failed', message: /busy: it changed meanwhile/ },
  )
  execFileSync('mkfifo', [join(top, 'pipe')])
  assertFailure(await publisher.run(['archive', top]), 1, /pipe: it is no file, link or directory/)
  await assert.rejects(publisher.archive(join(top, 'busy')), { code: 'invalid', message: /not a directory/ })
  await assert.rejects(publisher.archive(top, { exclude: ['pipe'], cwd: 'typo' }), {
    code: 'invalid',
    message: /no directory "typo"/,
  })
  fs.writeFileSync(Buffer.from(`${top}/latin\xe9`, 'latin1'), '')
  await assert.rejects(publisher.archive(top, { exclude: ['pipe'] }), /its name is not UTF-8/)
})

test('--exclude reads as .gitignore does, and --include adds what the tree has none of', async () => {
  const base = await archive({ shared: 'base', 'only/base': 'base' }, { command: ['base'] })
  const top = makeTree(fresh(), {
    shared: 'own',
    'x.o': '',
    'sub/y.o': '',
    'sub/keep.o': '',
    'tmp/t': '',
    'sub/tmp': 'kept',
  })
  const excludes = ['*.o', '!keep.o', './tmp'].flatMap((pattern) => ['--exclude', pattern])
  const id = succeeded(await publisher.run(['archive', top, ...excludes, '--include', base.id])).stdout.trim()
  const { path, command } = await checkOut(id)
  assert.deepEqual(describeTree(path), {
    only: 'directory',
    'only/base': '444 base',
    shared: '444 own',
    sub: 'directory',
    'sub/keep.o': '444 ',
    'sub/tmp': '444 kept',
  })
  assert.deepEqual(command, ['base'])
  assert.equal((await checkOut((await archive({}, { includes: [base.id], cwd: 'only' })).id)).cwd, 'only')
  await assert.rejects(archive({}, { includes: [base.id], cwd: 'typo' }), /no directory "typo"/)
  await assert.rejects(archive({}, { includes: [idOf('absent')] }), { code: 'not-found' })
  await assert.rejects(archive({ only: 'a file' }, { includes: [base.id] }), {
    code: 'invalid',
    message: /"only" to be a directory/,
  })
})

for (const [algo, name] of [
  ['sha-1', 'sha1'],
  ['sha-512', 'sha512'],
]) {
  test(`a tree in ${algo}, archived or put together by hand, is known by those hashes`, async () => {
    const big = seededBytes(700 * KiB, algo)
    await publisher.put(big)
    const archived = await archive({ small: algo, big }, { algo })
    assert.match(archived.id, new RegExp(`^${name}:`))
    assert.equal(idOf(await agent.read(`${name}:${entryFor(big, {}, name).h.toUpperCase()}`)), idOf(big))
    const line = succeeded(await publisher.run(['put', '-', '--algo', name], { input: 'by hand' })).stdout
    assert.equal(line, `${idOf('by hand')}  ${name}:${entryFor('by hand', {}, name).h}  -\n`)
    const { alias } = await putManifest(
      { algo, files: { manual: entryFor('by hand', {}, name) }, includes: [archived.id.split(':')[1]] },
      { algo },
    )
    assert.deepEqual(describeTree((await checkOut(alias)).path), {
      big: `444 ${hexOf(big)}`,
      manual: '555 by hand',
      small: `444 ${algo}`,
    })
  })
}

test('a weed keeps all that a listed or a new tree lists, through includes, aliases and the origin', async () => {
  const blob = async (text) => (await publisher.put(Buffer.from(text)), entryFor(text))
  const inner = await archive({ inner: 'included' })
  const listed = await archive({ outer: 'listed' }, { includes: [inner.id] })
  const aliased = await archive({ file: 'aliased' }, { algo: 'sha-1' })
  const inOrigin = await cluster.place(
    'tree.isolated',
    JSON.stringify({ files: { file: await blob('listed in the origin') } }),
  )
  fs.utimesSync(join(cluster.origin, 'tree.isolated'), 1, 1)
  const [old, unkept] = [await blob('old, in a new tree'), await archive({ file: 'unkept' })]
  for (const id of [listed.id, aliased.id, inOrigin, unkept.id]) await agent.prefetch(id)
  const keepTimeMs = Date.now() + 1
  await until('the keep time has passed', () => Date.now() > keepTimeMs)
  const recent = await putManifest({ files: { old } })
  const { keepIds } = await cluster.weed({ keep: [listed.id, aliased.id, inOrigin], keepTimeMs })
  assert.equal(keepIds, 3)
  const cached = new Set((await agent.list()).map(({ digest }) => digest))
  for (const text of ['included', 'listed', 'aliased', 'listed in the origin']) assert.ok(cached.has(idOf(text)), text)
  assert.ok(!cached.has(idOf('unkept')))
  for (const text of ['included', 'listed', 'aliased', 'listed in the origin', 'old, in a new tree'])
    await cluster.where(idOf(text))
  for (const id of [listed.id, aliased.id, inOrigin, recent.digest]) await checkOut(id)
  for (const id of [idOf('unkept'), unkept.id]) await assert.rejects(cluster.where(id), { code: 'not-found' })
})

test('a weed keeps the files of a listed tree in the origin that nobody has asked for yet', async () => {
  await publisher.put(Buffer.from('listed in the origin'))
  const id = await cluster.place('new.isolated', JSON.stringify({ files: { file: entryFor('listed in the origin') } }))
  await cluster.weed({ keep: [id] })
  assert.equal((await checkOut(id)).files, 1)
})

/** Archives through a proxy of the agent's socket, which awaits `before` with each request's name. Returns the names too. */
async function archiveThroughProxy(t, source, options, before = () => {}) {
  const [socket, operations] = [fresh(), []]
  const proxy = createServer(async (client) => {
    const [request] = await once(client, 'data')
    client.pause()
    const operation = /"operation":"(\w+)"/.exec(request)[1]
    operations.push(operation)
    await before(operation)
    const onward = connect(publisher.socket).on('error', () => client.destroy())
    onward.write(request)
    client
      .on('error', () => onward.destroy())
      .pipe(onward)
      .pipe(client)
  })
  t.after(() => proxy.close())
  await once(proxy.listen(socket), 'listening')
  return { ...(await library.archive(source, { socket, ...options })), operations }
}

test("a tree's files are renewed after its manifest only with --ttl, or if a weed has run meanwhile", async (t) => {
  const sourceOf = (name) => makeTree(fresh(), { one: `${name} one`, other: `${name} other` })
  const lastOf = async (...args) => (await archiveThroughProxy(t, ...args)).operations.slice(-2)
  assert.deepEqual(await lastOf(sourceOf('quiet')), ['put', 'publishState'])
  assert.deepEqual(await lastOf(sourceOf('expiring'), { ttlMs: 60_000 }), ['put', 'renew'])

  const source = sourceOf('weeded')
  const weedFirst = (operation) => operation === 'put' && cluster.weed({ keep: [idOf(Buffer.from('nothing'))] })
  const { id, bytes, sentBytes } = await archiveThroughProxy(t, source, {}, weedFirst)
  assert.equal(sentBytes, 2 * bytes)
  diffTrees(source, (await checkOut(id)).path)
})

test('a blob is executable if any of its files is, even one that is hashed after the blob has been sent', async () => {
  const between = Object.fromEntries(Array.from({ length: 1100 }, (_, number) => [`m/${number}`, `between ${number}`]))
  await archive({ a: 'at both ends', ...between, z: ['at both ends', 0o755] })
  const { executable } = await agent.prefetch(idOf(Buffer.from('at both ends')))
  assert.equal(executable, true)
})

test('a blob is sent once, though only its second file is executable', async () => {
  const content = 'plain, and then executable'
  assert.equal((await archive({ a: content, b: [content, 0o755] })).sentBytes, content.length)
  assert.equal((await agent.prefetch(idOf(Buffer.from(content)))).executable, true)
})

test('a file that only gains and loses hard links meanwhile is archived', async (t) => {
  const entries = { large: seededBytes(8 * MiB, 'linked'), small: 'linked' }
  const [top, twin] = [makeTree(fresh(), entries), makeTree(fresh(), entries)]
  const link = fresh()
  const linker = setInterval(() => {
    for (const name of Object.keys(entries)) {
      fs.linkSync(join(top, name), link)
      fs.rmSync(link)
    }
  }, 1)
  t.after(() => clearInterval(linker))
  for (const algo of ['sha-256', 'sha-1'])
    assert.equal((await publisher.archive(top, { algo })).id, (await publisher.archive(twin, { algo })).id)
})

test('an argument or a working directory that is not UTF-8 is refused, and nothing is made under another name', async () => {
  const [{ id }, home] = [await archive({ file: 'text' }), makeTree(fresh(), {})]
  const run = (script) =>
    launch(
      'sh',
      [
        '-ec',
        `n=$(printf 'm\\344rz'); pc() { "$0" '${main}' "$@" --socket '${agent.socket}'; }; ${script}`,
        process.execPath,
      ],
      { cwd: home },
    ).ended
  assertFailure(await run(`pc get ${id} -o $n`), 2, /"m\\xe4rz" is not UTF-8/)
  assertFailure(await run(`export PEERCACHE_OUTPUT=$n; pc get ${id}`), 2, /PEERCACHE_OUTPUT=m\\xe4rz" is not UTF-8/)
  assertFailure(await run(`mkdir $n; cd $n; pc checkout ${id} out`), 1, /m\\xe4rz, is not UTF-8/)
  assertFailure(
    await run(`cd $n; pc agent --data data --tracker 127.0.0.1:1 --token-file none`),
    2,
    /working directory .* is not UTF-8/,
  )
  succeeded(await run(`export XDG_CACHE_HOME=$PWD/$n; pc archive '${makeTree(fresh(), { file: 'text' })}'`))
  assert.deepEqual(fs.readdirSync(home, 'latin1'), ['m\xe4rz'])
  succeeded(await run(`pc checkout ${id} \ufffd`))
  assert.match(succeeded(await run(`export OUT=$n; pc run ${id} true`)).stderr, /OUT is not UTF-8/)
})

test('a working directory with a backslash in its name is kept, also when only an included tree has it', async () => {
  const included = await archive({ 'a\\b/file': 'text' })
  const { id } = await archive({}, { includes: [included.id], cwd: 'a\\b' })
  const { cwd, path } = await checkOut(id)
  assert.deepEqual([cwd, fs.readdirSync(path)], ['a\\b', ['a\\b']])
})

test('a weed keeps the files of a kept tree whose paths only an earlier release accepts', async () => {
  const { digest: file } = await publisher.put(Buffer.from('still listed'))
  const { digest } = await putManifest({ files: { '..\\x': entryFor('still listed') } })
  await cluster.weed({ keep: [digest] })
  assert.equal(String(await agent.read(file)), 'still listed')
})

test('a checkout of a weeded tree says to archive it again', async () => {
  const { id } = await archive({ file: 'weeded' })
  await cluster.weed({ keep: [] })
  assertFailure(await agent.run(['checkout', id, fresh()]), 3, /if it was weeded .* with archive if it is a tree/)
})
