import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import * as fs from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { assertFailure, launch, succeeded, until } from '../support/cluster.ts'
import { hexOf, idOf, KiB, MiB, placeFile, seededBytes } from '../support/data.ts'
import { asUser, canSwitchUsers, mountSmallDisk, skipUnless } from '../support/requirements.ts'
import { agent, archive, checkOut, cluster, fresh, needsRoot, publisher, putManifest } from '../support/tree-farm.ts'
import { describeTree, diffTrees, entryFor, makeTree } from '../support/trees.ts'

const hard = { link: 'hard' }
const inodeOf = (...parts) => fs.statSync(join(...parts)).ino

test('a checkout links when asked to; the default, a second mode, a writable tree and --link copy get files of their own', async () => {
  const entries = { a: 'same', b: 'same', c: ['same', 0o755], d: ['same', 0o755] }
  const { id } = await archive(entries)
  const [one, two, copy, soft] = [
    await checkOut(id),
    await checkOut(id, { link: 'hard' }),
    await checkOut(id, { link: 'copy' }),
    await checkOut(id, { link: 'symlink' }),
  ]
  const cached = (await agent.list()).find(({ digest }) => digest === idOf('same')).path
  for (const { path } of [one, two, copy])
    assert.deepEqual(describeTree(path), { a: '444 same', b: '444 same', c: '555 same', d: '555 same' })
  assert.deepEqual([inodeOf(two.path, 'a'), inodeOf(two.path, 'b')], [inodeOf(cached), inodeOf(cached)])
  assert.equal(fs.readlinkSync(join(soft.path, 'a')), cached)
  const writable = (await archive(entries, { readOnly: 0 })).id
  for (const { path } of [
    one,
    copy,
    await checkOut(writable),
    await checkOut(writable, { link: 'hard' }),
    await checkOut(writable, { link: 'symlink' }),
  ]) {
    for (const name of Object.keys(entries))
      assert.deepEqual([fs.lstatSync(join(path, name)).isFile(), fs.lstatSync(join(path, name)).nlink], [true, 1])
  }
  assert.equal(describeTree((await checkOut(writable)).path).c, '755 same')
  const sealed = await checkOut((await archive({ 'sub/a': 'a' }, { readOnly: 2 })).id)
  for (const path of [sealed.path, join(sealed.path, 'sub')]) assert.equal(fs.statSync(path).mode & 0o222, 0)
  execFileSync('chmod', ['-R', 'u+w', sealed.path])
})

test('by default every placed file has the present time, and a write to one reaches no other', async () => {
  const { id } = await archive({ a: 'old and shared', twin: 'old and shared' })
  const first = await checkOut(id)
  const cached = (await agent.list()).find(({ digest }) => digest === idOf('old and shared')).path
  fs.utimesSync(cached, 1000, 1000)
  const stampMs = fs.statSync(await placeFile(fresh(), '')).mtimeMs
  const second = await checkOut(id)
  for (const name of ['a', 'twin']) assert.ok(fs.statSync(join(second.path, name)).mtimeMs >= stampMs)
  fs.chmodSync(join(first.path, 'a'), 0o644)
  fs.writeFileSync(join(first.path, 'a'), 'edited')
  for (const path of [join(first.path, 'twin'), join(second.path, 'a'), cached])
    assert.equal(fs.readFileSync(path, 'utf8'), 'old and shared')
})

test('one blob may appear more often than a file can have links', async () => {
  await publisher.put(Buffer.from('often'))
  const entry = entryFor('often')
  const { path, placed } = await checkOut(
    (
      await putManifest({
        files: Object.fromEntries(Array.from({ length: 70_000 }, (_, n) => [`${n % 100}/${n}`, entry])),
      })
    ).digest,
    hard,
  )
  assert.ok(placed.linked >= 69_998 && placed.linked + placed.cloned + placed.copied === 70_000)
  for (const name of ['0/0', '99/64999', '0/65000', '99/69999'])
    assert.equal(fs.readFileSync(join(path, name), 'utf8'), 'often')
  execFileSync('rm', ['-rf', path])
})

test('a write through a link, with size, mode and time put back, never reaches anyone else', async () => {
  const contents = [1, 2, 3, 4].map((number) => seededBytes(200 * KiB, `victim ${number}`))
  const { id } = await archive({ ...contents })
  const right = describeTree((await checkOut(id, { link: 'copy' })).path)
  const tamper = (path) =>
    execFileSync('sh', [
      '-ec',
      'touch -r "$1" "$2"; chmod u+w "$1"; printf evil | dd of="$1" conv=notrunc status=none; chmod u-w "$1"; touch -r "$2" "$1"',
      'sh',
      path,
      fresh(),
    ])
  const first = await checkOut(id, hard)
  tamper(join(first.path, '0'))
  assert.deepEqual(describeTree((await checkOut(id, hard)).path), right)
  // The repair must not have gone through the user's own file.
  assert.equal(fs.readFileSync(join(first.path, '0'), 'latin1').slice(0, 4), 'evil')
  tamper(join(first.path, '1'))
  assert.deepEqual(describeTree((await checkOut(id, { link: 'copy' })).path), right)
  fs.chmodSync(join(first.path, '2'), 0o666)
  assert.deepEqual(describeTree((await checkOut(id, hard)).path), right)
  await agent.stop()
  tamper(join(first.path, '3'))
  fs.rmSync(first.path, { recursive: true })
  await agent.start()
  assert.deepEqual(describeTree((await checkOut(id, hard)).path), right)
  for (const bytes of contents) assert.equal(idOf(await agent.read(idOf(bytes))), idOf(bytes))
})

test('a checkout overwrites nothing unasked, follows no link in the target, and leaves nothing of a failure', async () => {
  const { id } = await archive({ 'sub/new': 'new', 'sub/taken': 'theirs', top: 'top' })
  const [outside, target] = [makeTree(fresh(), {}), makeTree(fresh(), { 'sub/taken': 'mine', other: 'other' })]
  const earlier = describeTree(target)
  assertFailure(await agent.run(['checkout', id, target]), 1, /sub\/taken exists already.*--force/)
  const broken = await putManifest({ files: { top: entryFor('top'), gone: entryFor('never published') } })
  assertFailure(
    await agent.run(['checkout', broken.digest, join(target, 'deep/er')]),
    3,
    new RegExp(`no ${idOf('never published')}, which the tree lists`),
  )
  for (const text of ['top', 'not cached yet']) {
    await publisher.put(Buffer.from(text))
    const lying = await putManifest({ files: { x: entryFor(text, { s: 99 }) } })
    await assert.rejects(agent.checkout(lying.digest, target), {
      code: 'invalid',
      message: /not a usable tree: it gives sha256:\w+ 99 bytes/,
    })
  }
  assertFailure(await agent.run(['checkout', idOf('top'), target]), 2, /not a \.isolated file/)
  assert.deepEqual(describeTree(target), earlier)
  succeeded(await agent.run(['checkout', id, '.', '--force'], { cwd: target }))
  assert.deepEqual(describeTree(target), {
    other: '644 other',
    sub: 'directory',
    'sub/new': '444 new',
    'sub/taken': '444 theirs',
    top: '444 top',
  })
  const trapped = makeTree(fresh(), { sub: { link: outside }, top: { link: join(outside, 'top') } })
  await assert.rejects(agent.checkout(id, trapped), /sub exists already/)
  await agent.checkout(id, trapped, { force: true })
  assert.deepEqual([describeTree(outside), describeTree(trapped).top], [{}, '444 top'])
  await assert.rejects(
    agent.checkout(id, makeTree(fresh(), { 'top/precious': '' }), { force: true }),
    /top is a directory/,
  )
  assert.equal((await agent.status()).badBlocks, 0)
})

test("an archive's members are laid out in its place", async () => {
  const members = { run: ['run', 0o755], 'sub/data': seededBytes(300 * KiB, 'member'), empty: '' }
  const tar = execFileSync('tar', ['-c', '-C', makeTree(fresh(), members), '.'])
  await publisher.put(tar)
  const { path } = await checkOut((await putManifest({ files: { 'in/pack.tar': entryFor(tar, { t: 'tar' }) } })).digest)
  assert.deepEqual(describeTree(join(path, 'in')), {
    empty: '444 ',
    run: '555 run',
    sub: 'directory',
    'sub/data': `444 ${hexOf(members['sub/data'])}`,
  })
})

test(
  'a checkout works onto another file system and as another user, with or without sight of the cache',
  { skip: skipUnless(canSwitchUsers, 'needs root') },
  async (t) => {
    const source = makeTree(fresh(), {
      a: 'shared',
      'sub/b': ['shared', 0o755],
      big: seededBytes(2 * MiB, 'other user'),
    })
    const { id } = await publisher.archive(source)
    const disk = mountSmallDisk('16m')
    t.after(disk.unmount)
    assert.equal((await agent.checkout(id, join(disk.path, 'root'))).placed.linked, 0)
    diffTrees(source, join(disk.path, 'root'))
    await assert.rejects(
      agent.checkout(id, join(disk.path, 'hard'), { link: 'hard' }),
      /on another file system; use --link auto/,
    )
    const { id: huge } = await archive({ huge: seededBytes(17 * MiB) })
    await assert.rejects(agent.checkout(huge, join(disk.path, 'full')), /no space left/)
    assert.deepEqual(fs.readdirSync(disk.path), ['root'])

    const home = makeTree(fresh(), { unreadable: ['', 0o600] })
    fs.chmodSync(cluster.home, 0o755)
    fs.chmodSync(home, 0o777)
    const wrap = asUser(60_001, [process.getgid()])
    for (const mode of [0o750, 0o700]) {
      fs.chmodSync(join(agent.data, 'blobs'), mode)
      succeeded(await agent.run(['checkout', id, join(home, String(mode))], { wrap }))
      diffTrees(source, join(home, String(mode)))
      assert.equal(fs.statSync(join(home, String(mode), 'big')).uid, 60_001)
    }
    assertFailure(await agent.run(['archive', home], { wrap }), 1, /unreadable: permission denied/)
  },
)

test('another user gets copies where it could not read the files through symbolic links', needsRoot, async (t) => {
  const { id } = await archive({
    open: 'for all to read',
    private: ['for its owner', 0o600],
    behind: 'a closed directory',
  })
  await checkOut(id, { link: 'symlink' })
  const shard = join(agent.data, 'blobs', hexOf('a closed directory').slice(0, 2))
  const home = makeTree(fresh(), {})
  for (const [path, mode] of [
    [cluster.home, 0o755],
    [home, 0o777],
    [join(agent.data, 'blobs'), 0o755],
    [shard, 0o700],
  ])
    fs.chmodSync(path, mode)
  t.after(() => fs.chmodSync(shard, 0o755))
  const wrap = asUser(60_001, [process.getgid()])
  const { stdout } = succeeded(
    await agent.run(['checkout', id, join(home, 'out'), '--link', 'symlink', '--json'], { wrap }),
  )
  assert.equal(JSON.parse(stdout).placed.linked, 1)
  const read = await launch(wrap[0], [...wrap.slice(1), 'cat', 'open', 'private', 'behind'], { cwd: join(home, 'out') })
    .ended
  assert.equal(succeeded(read).stdout, 'for all to readfor its ownera closed directory')
})

test('a checkout that is killed while it replaces files puts them all back', async () => {
  const filesOf = (text) => Object.fromEntries(Array.from({ length: 3000 }, (_, number) => [`d/it's ${number}`, text]))
  const [{ id }, path] = [await archive(filesOf('new')), makeTree(fresh(), filesOf('old'))]
  const before = describeTree(path)
  const preload = await placeFile(
    `${fresh()}.cjs`,
    `const fs = require('fs'), { renameSync } = fs; let count = 0
      fs.renameSync = (...paths) => (renameSync(...paths), ++count === 41 && process.kill(process.pid, 'SIGKILL'))`,
  )
  const { signal } = await agent.run(['checkout', id, path, '--force'], {
    env: { NODE_OPTIONS: `--require ${preload}` },
  })
  await until('the stage is gone', () => fs.readdirSync(path).length === 1)
  assert.deepEqual([signal, describeTree(path)], ['SIGKILL', before])
})

test('a path with link/.. in it means what it does to the system', async () => {
  const top = makeTree(fresh(), {
    link: { link: 'real/sub' },
    'real/sub': null,
    'real/src/file': 'meant',
    'src/file': 'other',
  })
  await agent.checkout((await publisher.archive(`${top}/link/../src`)).id, `${top}/link/../out`)
  assert.equal(fs.readFileSync(join(top, 'real/out/file'), 'utf8'), 'meant')
})

test(
  "an edit through a link by the cache's owner under another name, in a user namespace, reaches nobody else",
  needsRoot,
  async () => {
    const [{ id }, path] = [await archive({ file: 'GOOD in a namespace' }), fresh()]
    succeeded(
      await agent.run(['checkout', id, path, '--link', 'hard'], {
        wrap: ['unshare', '--user', '--map-user=1000', '--map-group=1000'],
      }),
    )
    execFileSync('sh', ['-ec', 'touch -r file ../time; printf EVIL 1<>file; touch -r ../time file; rm file'], {
      cwd: path,
    })
    assert.equal(fs.readFileSync(join((await checkOut(id, hard)).path, 'file'), 'utf8'), 'GOOD in a namespace')
  },
)

test('symbolic links are refused for a tree that the cache cannot hold', async () => {
  const [small] = await cluster.addAgents(1, { args: ['--max-size', '1M'] })
  const { id } = await archive(Object.fromEntries([1, 2, 3, 4].map((seed) => [seed, seededBytes(400 * KiB, seed)])))
  await assert.rejects(small.checkout(id, fresh(), { link: 'symlink' }), /does not fit the agent's cache/)
})

test("no variable of the caller's makes a checkout's clean-up kill a process", async () => {
  const { child, ended } = launch('sleep', ['100'])
  const { id } = await archive({ file: 'text' })
  succeeded(await agent.run(['checkout', id, fresh()], { env: { user: String(child.pid), line: String(child.pid) } }))
  child.kill('SIGTERM')
  assert.equal((await ended).signal, 'SIGTERM')
})

/** Returns a tree of short files, which the agent has in packs, and functions that look at those packs. */
async function packedTree(name) {
  const files = Object.fromEntries(Array.from({ length: 40 }, (_, at) => [`f${at}`, `${name} ${at};`]))
  const source = makeTree(fresh(), { ...files, twin: files.f21, tool: [`${name} tool`, 0o755] })
  const { id } = await publisher.archive(source)
  await agent.prefetch(id)
  const packs = join(agent.data, 'blobs/packs')
  const packsWith = (text) =>
    fs
      .readdirSync(packs)
      .flatMap((pack) => (fs.readFileSync(join(packs, pack)).includes(text) ? join(packs, pack) : []))
  assert.equal(packsWith(`${name} 7;`).length, 1)
  return { id, source, packsWith }
}

test('a checkout copies short files from their pack, and fetches only those that are damaged there', async () => {
  const { id, source, packsWith } = await packedTree('copied')
  const [pack] = packsWith('copied 7;')
  const intact = await checkOut(id)
  succeeded(await agent.run(['ls']))
  await placeFile(
    pack,
    Buffer.from(fs.readFileSync(pack, 'latin1').replace(/copied (7|21|22);/g, 'rotted $1;'), 'latin1'),
  )
  const repaired = await checkOut(id)
  for (const { path } of [intact, repaired]) diffTrees(source, path)
  const bytesOf = ({ received }) => received.fromTracker + received.fromPeers
  assert.deepEqual([intact, repaired].map(bytesOf), [0, 'copied 7;copied 21;copied 22;'.length])
  assert.deepEqual(repaired.placed.copied + repaired.placed.cloned, 42)
})

test('links, and the paths that ls gives, are to files of their own, also for blobs that were in a pack', async () => {
  const linked = await packedTree('linked')
  const { path, placed } = await checkOut(linked.id, hard)
  diffTrees(linked.source, path)
  assert.deepEqual([placed.linked, describeTree(path).tool, linked.packsWith('linked')], [42, '555 linked tool', []])
  await packedTree('listed')
  const listed = (await agent.list()).find(({ digest }) => digest === idOf('listed 7;'))
  assert.equal(fs.readFileSync(listed.path, 'utf8'), 'listed 7;')
})

test('once a weed has returned, no pack has the bytes of a weeded blob', async () => {
  const { packsWith } = await packedTree('weeded')
  await cluster.weed({ keep: [idOf('weeded 8;')] })
  assert.deepEqual(packsWith('weeded'), [])
  assert.deepEqual(
    (await agent.list()).map(({ digest }) => digest),
    [idOf('weeded 8;')],
  )
})
