import assert from 'node:assert/strict'
import { spawnSync } from 'node:child_process'
import * as fs from 'node:fs/promises'
import { join } from 'node:path'
import { after, before, describe, test } from 'node:test'
import { Cluster, launch, peercache, root, succeeded, until } from '../support/cluster.ts'
import { hexOf, idOf, idOfFile, KiB, MiB, placeFile, seededBytes } from '../support/data.ts'
import { asUser, canMount, skipUnless } from '../support/requirements.ts'
import { describeTree, diffTrees, entryFor, makeTree } from '../support/trees.ts'

/** fusermount3 wants a user with a name. */
const nobody = 65_534
const hasCompiler = spawnSync('cc', ['--version']).status === 0
const skip = skipUnless(canMount && hasCompiler, 'needs root, /dev/fuse, fuse3 and a C compiler')
const shell = (script, wrap = []) =>
  launch(wrap[0] ?? 'env', [...wrap.slice(1), 'sh', '-ec', script], { timeout: 120_000 }).ended

async function readAt(file, position, length) {
  const { buffer, bytesRead } = await file.read(Buffer.alloc(length), 0, length, position)
  return buffer.subarray(0, bytesRead)
}

describe('the mount', { skip }, () => {
  let cluster, publisher, agent, mount
  const treePath = ({ id }) => join(mount, 'tree', id.split(':')[1])

  before(async () => {
    cluster = await Cluster.start()
    await fs.chmod(cluster.home, 0o755)
    mount = cluster.mountPoint('a mount')
    ;[[publisher], [agent]] = await Promise.all([
      cluster.addAgents(1, { args: ['--max-size', '0'] }),
      cluster.addAgents(1, { args: ['--mount', mount, '--mount-timeout', '5s'] }),
    ])
  })
  after(() => cluster.stop())

  test('stat and listings fetch no content, however large the directory', async () => {
    await cluster.place('lib/tool', 'tool', 0o555)
    await fs.utimes(join(cluster.origin, 'lib/tool'), 1000.5, 1000.5)
    const names = Array.from({ length: 2500 }, (_, number) => `${'long name '.repeat(5)}${number}`)
    makeTree(join(cluster.origin, 'many'), Object.fromEntries(names.map((name) => [name, ''])))
    const { digest } = await publisher.put(seededBytes(MiB))
    const { size, mode, mtimeMs } = await fs.stat(join(mount, 'origin/lib/tool'))
    assert.deepEqual([size, mode & 0o777, mtimeMs], [4, 0o555, 1_000_500])
    assert.deepEqual((await fs.readdir(join(mount, 'origin/many'))).sort(), names.sort())
    assert.equal(succeeded(await shell(`ls -l '${mount}/origin/many' | wc -l`)).stdout, '2501\n')
    assert.equal((await fs.stat(join(mount, 'sha256', digest.slice(7)))).size, MiB)
    assert.deepEqual(await Promise.all(['', 'sha256', 'tree'].map((name) => fs.readdir(join(mount, name)))), [
      ['origin', 'ref', 'sha256', 'tree'],
      [],
      [],
    ])
    assert.equal(await agent.receivedBytes(), 0)
    await fs.rm(join(cluster.origin, 'many'), { recursive: true })
  })

  test('it is read-only, and shows nothing that is outside the origin or may yet change', async () => {
    await cluster.place('writable', 'draft', 0o644)
    await placeFile(cluster.path('outside'), 'secret')
    makeTree(join(cluster.origin, 'links'), {
      out: { link: cluster.path('outside') },
      near: { link: '../lib/tool' },
      absolute: { link: join(cluster.origin, 'lib') },
    })
    assert.deepEqual(describeTree(join(mount, 'origin/links')), { absolute: '-> ../lib', near: '-> ../lib/tool' })
    assert.equal(await fs.readFile(join(mount, 'origin/links/absolute/tool'), 'utf8'), 'tool')
    await assert.rejects(fs.readFile(join(mount, 'origin/writable')), { code: 'EACCES' })
    await assert.rejects(fs.writeFile(join(mount, 'origin/new'), ''), { code: 'EROFS' })
    for (const name of [
      'origin/links/out',
      'origin/absent',
      'sha256/nonsense',
      `sha256/${hexOf('absent')}`,
      `tree/${hexOf('absent')}`,
    ]) {
      await assert.rejects(fs.stat(join(mount, name)), { code: 'ENOENT' }, name)
    }
  })

  test('a real tree is the same under diff -r, and the members of an archive are there', async () => {
    const source = join(root, 'node_modules/@libp2p/interface')
    diffTrees(source, treePath(await publisher.archive(source)))
    const tar = succeeded(await shell(`tar -c -C ${source} .`)).bytes
    await publisher.put(tar)
    const { digest } = await publisher.put(
      Buffer.from(JSON.stringify({ files: { 'all.tar': entryFor(tar, { t: 'tar' }) } })),
    )
    diffTrees(source, treePath({ id: digest }))
  })

  test('looking into a tree fetches the headers of its archive, and not all of it', async () => {
    const members = makeTree(cluster.path('members'), { first: seededBytes(12 * MiB, 'member'), last: 'last' })
    const tar = succeeded(await shell(`tar -c -C ${members} first last`)).bytes
    await publisher.put(tar)
    const manifest = JSON.stringify({ files: { 'big.tar': entryFor(tar, { t: 'tar' }) } })
    const [{ digest }, earlier] = [await publisher.put(Buffer.from(manifest)), await agent.receivedBytes()]
    assert.deepEqual(await fs.readdir(treePath({ id: digest })), ['first', 'last'])
    assert.ok((await agent.receivedBytes()) - earlier <= 3 * MiB)
  })

  test("a lone read in a tree fetches one file, and a second brings its directory's small files but no others", async () => {
    const [fileBytes, files] = [16 * KiB, {}]
    for (const directory of ['near', 'other'])
      for (let number = 0; number < 80; number++)
        files[`${directory}/${number}`] = seededBytes(fileBytes, `${directory} ${number}`)
    files['near/large'] = seededBytes(2 * MiB, 'large neighbour')
    const top = treePath(await publisher.archive(makeTree(cluster.path('groups'), files)))
    await fs.stat(top)
    const earlier = await agent.receivedBytes()
    const read = async (name) => assert.deepEqual(await fs.readFile(join(top, name)), files[name])
    succeeded(await shell(`ls -lR '${top}'`))
    await assert.rejects(fs.stat(join(top, 'near/absent')), { code: 'ENOENT' })
    await read('near/7')
    assert.equal((await agent.receivedBytes()) - earlier, fileBytes)
    await read('near/8')
    const cachedNames = async () => {
      const digests = new Set((await agent.list()).map(({ digest }) => digest))
      return Object.keys(files).filter((name) => digests.has(idOf(files[name])))
    }
    await until('the directory is fetched', async () => (await cachedNames()).length >= 80)
    for (let number = 0; number < 80; number++) await read(`near/${number}`)
    assert.equal((await agent.receivedBytes()) - earlier, 80 * fileBytes)
    assert.deepEqual(await cachedNames(), Object.keys(files).slice(0, 80))
  })

  test('a reader that goes through a tree has the next directories fetched for it, large files too', async () => {
    const files = { 'd5/large': seededBytes(2 * MiB, 'scanned and large') }
    for (let directory = 0; directory < 7; directory++)
      for (let number = 0; number < 24; number++)
        files[`d${directory}/${number}`] = seededBytes(60 * KiB, `scanned ${directory} ${number}`)
    const top = treePath(await publisher.archive(makeTree(cluster.path('scanned'), files)))
    for (const name of Object.keys(files).filter((name) => name < 'd4'))
      assert.deepEqual(await fs.readFile(join(top, name)), files[name])
    await until('the rest is fetched', async () => {
      const digests = new Set((await agent.list()).map(({ digest }) => digest))
      return Object.entries(files).every(([name, bytes]) => name < 'd4' || digests.has(idOf(bytes)))
    })
    diffTrees(cluster.path('scanned'), top)
  })

  test('a short file that was fetched for an open stays readable when its tree is weeded', async () => {
    const bytes = seededBytes(60 * KiB, 'short and weeded')
    const file = await fs.open(
      join(treePath(await publisher.archive(makeTree(cluster.path('short'), { file: bytes }))), 'file'),
    )
    try {
      await until('it is cached', async () => (await agent.list()).some(({ digest }) => digest === idOf(bytes)))
      await cluster.weed({ keep: [idOf(Buffer.from('nothing'))] })
      assert.deepEqual(await file.readFile(), bytes)
    } finally {
      await file.close()
    }
  })

  test('a small cached file that has rotted is read right', async () => {
    const bytes = seededBytes(200 * KiB, 'rots under the mount')
    const tree = await publisher.archive(makeTree(cluster.path('rots'), { file: bytes }))
    await agent.prefetch(tree.id)
    const { path } = (await agent.list()).find(({ digest }) => digest === idOf(bytes))
    const file = await fs.open(path, 'r+')
    await file.write('rot', 100 * KiB).finally(() => file.close())
    assert.deepEqual(await fs.readFile(join(treePath(tree), 'file')), bytes)
  })

  test('another user compiles with headers from a tree, and runs the program through links into origin/', async () => {
    const headers = await publisher.archive(
      makeTree(cluster.path('headers'), {
        'include/answer.h': '#include "deep/value.h"\n',
        'include/deep/value.h': ['#define VALUE 42\n', 0o600],
        'include/alias.h': { link: 'answer.h' },
      }),
    )
    const program = `#include <alias.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/mman.h>
int main(int count, char **args) {
  char *mapped = mmap(0, 3000000, PROT_READ, MAP_SHARED, open(args[1], O_RDONLY), 0);
  printf("%d %.6s", VALUE, mapped + 2999994);
}`
    const work = makeTree(cluster.path('work'), { 'main.c': program })
    await fs.chmod(work, 0o777)
    const other = asUser(60_002)
    succeeded(await shell(`cd ${work}; cc -I '${treePath(headers)}/include' main.c -o main`, other))
    await cluster.place('8ab/c12/ef', await fs.readFile(join(work, 'main')), 0o555)
    await cluster.place('8ab/c12/f0', Buffer.concat([seededBytes(2_999_994), Buffer.from('mapped')]))
    makeTree(join(work, 'shipped'), {
      main: { link: join(mount, 'origin/8ab/c12/ef') },
      data: { link: join(mount, 'origin/8ab/c12/f0') },
    })
    assert.equal(succeeded(await shell(`cd ${work}/shipped; ./main data`, other)).stdout, '42 mapped')
    await agent.prefetch('sid:8abc12f0')
    assert.equal(succeeded(await shell(`cd ${work}/shipped; ./main data`, other)).stdout, '42 mapped')
  })

  test('a read in the middle of a cold file waits only for its own blocks, and many readers at once all get the file', async () => {
    const bytes = seededBytes(48 * MiB)
    await cluster.place('large', bytes)
    const [path, earlier] = [join(mount, 'origin/large'), await agent.receivedBytes()]
    const file = await fs.open(path)
    const middle = await readAt(file, 24 * MiB + 5, 4 * KiB).finally(() => file.close())
    assert.deepEqual(middle, bytes.subarray(24 * MiB + 5).subarray(0, 4 * KiB))
    assert.ok((await agent.receivedBytes()) - earlier <= 4 * MiB)
    const sums = await Promise.all(Array.from({ length: 8 }, () => shell(`sha256sum < '${path}'`)))
    for (const sum of sums) assert.equal(succeeded(sum).stdout.slice(0, 64), hexOf(bytes))
    assert.ok((await agent.receivedBytes()) - earlier <= 49 * MiB)
  })

  test('a cached file is read by the kernel alone, unless a checkout could write to it', async (t) => {
    if (!(await agent.status()).mount.passthrough) return t.skip('needs Linux 6.9')
    const [plain, linked] = [seededBytes(2 * MiB, 'plain'), seededBytes(2 * MiB, 'linked')]
    const tree = await publisher.archive(makeTree(cluster.path('pair'), { plain, linked }))
    await agent.prefetch(tree.id)
    const file = await fs.open(join(treePath(tree), 'plain'))
    t.after(() => file.close())
    agent.signal('SIGSTOP')
    const read = await readAt(file, 0, 2 * MiB).finally(() => agent.signal('SIGCONT'))
    assert.equal(idOf(read), idOf(plain))
    await agent.checkout(tree.id, cluster.path('checked out'), { link: 'hard' })
    succeeded(
      await shell(
        `cd '${cluster.path('checked out')}'; for f in *; do touch -r $f ../time; printf evil | dd of=$f conv=notrunc; touch -r ../time $f; done`,
      ),
    )
    assert.equal(idOf(await readAt(file, 0, 2 * MiB)), idOf(plain))
    assert.equal(await idOfFile(join(treePath(tree), 'linked')), idOf(linked))
  })

  test('a weed takes back the names that the kernel knows, and what is open stays readable', async (t) => {
    const [old, published] = [seededBytes(2 * MiB, 'old'), seededBytes(5 * MiB, 'published')]
    await agent.prefetch(await cluster.place('000/000/01', old))
    const { digest } = await publisher.put(published)
    const paths = [join(mount, 'origin/000/000/01'), join(mount, 'sha256', digest.slice(7))]
    const files = await Promise.all(paths.map((path) => fs.open(path)))
    t.after(() => Promise.all(files.map((file) => file.close())))
    assert.deepEqual(await readAt(files[1], 0, 10), published.subarray(0, 10))
    await cluster.place('000/000/01', 'new')
    assert.equal((await fs.stat(paths[0])).size, old.length)
    await cluster.weed({ keep: [] })
    assert.equal((await fs.stat(paths[0])).size, 3)
    await assert.rejects(fs.stat(paths[1]), { code: 'ENOENT' })
    assert.deepEqual(await Promise.all(files.map(async (file) => idOf(await file.readFile()))), [idOf(old), digest])
    await until('the store has dropped it', async () => (await cluster.status()).store.bytes < MiB)
    // With no weed, the next open finds out.
    await cluster.place('000/000/01', 'newer')
    assert.equal(await fs.readFile(paths[0], 'utf8'), 'newer')
  })

  test('with the tracker stuck a read fails with EIO, and a cached blob is still read', async (t) => {
    await cluster.place('cold', seededBytes(8 * MiB, 'cold'))
    const { digest } = await agent.put(Buffer.from('cached'))
    const file = await fs.open(join(mount, 'origin/cold'))
    t.after(() => file.close())
    cluster.tracker.signal('SIGSTOP')
    t.after(() => cluster.tracker.signal('SIGCONT'))
    assert.equal(await fs.readFile(join(mount, 'sha256', digest.slice(7)), 'utf8'), 'cached')
    await Promise.all([
      assert.rejects(readAt(file, 4 * MiB, 10), { code: 'EIO' }),
      assert.rejects(fs.stat(join(mount, 'origin/unseen')), { code: 'EIO' }),
    ])
    assert.match(agent.log, /a request on the mount failed.*no progress for 5 s/)
  })

  test('a job keeps its working directory through an outage of the tracker, in which no name of a file is confirmed', async (t) => {
    await cluster.place('sdk/lib/file', 'origin')
    const tree = await publisher.archive(makeTree(cluster.path('stood in'), { 'lib/file': 'tree' }))
    const places = [join(mount, 'origin/sdk/lib'), join(treePath(tree), 'lib')]
    const jobs = places.map((cwd) => launch('cat', [], { cwd, input: null }).child)
    t.after(() => jobs.forEach((job) => job.kill()))
    const assertDirectoriesKept = async () => {
      for (const place of places) assert.ok((await fs.stat(place)).isDirectory())
      assert.deepEqual(await Promise.all(jobs.map(({ pid }) => fs.readlink(`/proc/${pid}/cwd`))), places)
    }
    await cluster.tracker.stop()
    await until('the agent has noticed', async () => !(await agent.status()).connected)
    await assertDirectoriesKept()
    await assert.rejects(fs.stat(join(places[0], 'file')), { code: 'EIO' })
    await assertDirectoriesKept()
    await cluster.tracker.start()
    await Promise.all([agent.connected(), publisher.connected()])
    await assertDirectoriesKept()
    await fs.rm(join(cluster.origin, 'sdk/lib'), { recursive: true })
    await until('a deleted directory is gone', () =>
      fs.stat(places[0]).then(
        () => false,
        ({ code }) => code === 'ENOENT',
      ),
    )
  })

  test("df lists it, with the cache's size", async () => {
    const { stdout } = succeeded(await shell('df -B1 --output=size,target -t fuse.peercache'))
    const size = Math.ceil((await agent.status()).cache.maxBytes / 4096) * 4096
    assert.ok(stdout.includes(`${size} ${mount}\n`), stdout)
  })

  test('a name that is not UTF-8 is left out with a warning, and is never taken for another', async () => {
    const named = (directory, name) => Buffer.concat([Buffer.from(`${directory}/names/`), Buffer.from(name, 'latin1')])
    await cluster.place('names/m\ufffdrz', 'the real replacement character')
    for (const name of ['m\xe4rz', 'm\xf6rz']) await fs.writeFile(named(cluster.origin, name), name, { mode: 0o444 })
    await fs.symlink(Buffer.from('m\xe4rz', 'latin1'), join(cluster.origin, 'names/link'))
    assert.deepEqual(await fs.readdir(join(mount, 'origin/names')), ['m\ufffdrz'])
    await assert.rejects(fs.readFile(named(join(mount, 'origin'), 'm\xe4rz')), { code: 'ENOENT' })
    await assert.rejects(agent.read('path:names/link'), { code: 'not-found' })
    await until('doctor says so', async () =>
      /leaves out 2 names/.test((await agent.run(['doctor', cluster.home])).stdout),
    )
    assert.match(cluster.tracker.log, /not UTF-8.*names\/m\\+xe4rz/)
  })

  test('it takes ids as archive and put print them', async () => {
    const source = makeTree(cluster.path('printed'), { file: 'printed' })
    for (const algo of ['sha-256', 'sha-1']) {
      const { id } = await publisher.archive(source, { algo })
      assert.equal(await fs.readFile(join(mount, 'tree', id, 'file'), 'utf8'), 'printed')
    }
    assert.equal(await fs.readFile(join(mount, 'sha256', idOf('printed')), 'utf8'), 'printed')
    await assert.rejects(fs.stat(join(mount, 'sha256', `sha1:${hexOf('printed')}`)), { code: 'ENOENT' })
  })

  test('ref/ has a link for each ref, which follows a change at once', async () => {
    const read = (path) => fs.readFile(join(mount, 'ref', path), 'utf8')
    const [one, two] = await Promise.all(
      ['1', '2'].map((text) => publisher.archive(makeTree(cluster.path(`version${text}`), { 'bin/cc': text }))),
    )
    await assert.rejects(read('tools/cc/latest/bin/cc'), { code: 'ENOENT' })
    for (const [{ id }, text] of [
      [one, '1'],
      [two, '2'],
      [one, '1'],
    ]) {
      await publisher.setRef('tools/cc/latest', id)
      assert.equal(await read('tools/cc/latest/bin/cc'), text)
    }
    await publisher.put(Buffer.from('notes'), { ref: 'notes' })
    await publisher.put(Buffer.from('hidden'), { ref: 'notes/old' })
    assert.deepEqual(describeTree(join(mount, 'ref')), {
      notes: `-> ../sha256/${hexOf('notes')}`,
      'notes%2Fold': `-> ../sha256/${hexOf('hidden')}`,
      tools: 'directory',
      'tools/cc': 'directory',
      'tools/cc/latest': `-> ../../../tree/${one.id.slice(7)}`,
    })
    assert.deepEqual([await read('notes'), await read('notes%2Fold')], ['notes', 'hidden'])
    for (const name of ['notes', 'notes/old', 'tools/cc/latest']) await publisher.deleteRef(name)
    for (const path of ['notes', 'tools/cc/latest', 'no such name', 'ref:notes'])
      await assert.rejects(read(path), { code: 'ENOENT' })
    assert.deepEqual(await fs.readdir(join(mount, 'ref')), [])
  })

  test('it is mounted again after another program has unmounted it, and what was open stays readable', async (t) => {
    const isMounted = () => fs.readdir(mount).then(({ length }) => length === 4)
    const file = await fs.open(join(mount, 'origin/lib/tool'))
    t.after(() => file.close())
    succeeded(await shell(`umount --lazy '${mount}'`))
    await until('it is back', isMounted)
    assert.equal(await file.readFile('utf8'), 'tool')
    await file.close()
    succeeded(await shell(`umount '${mount}'`))
    await until('it is back again', isMounted)
    assert.equal(await fs.readFile(join(mount, 'origin/lib/tool'), 'utf8'), 'tool')
  })

  test('doctor says when the mount is in another namespace, and when overlayfs prevents passthrough', async () => {
    const home = makeTree(cluster.path('container'), { layers: null, root: null })
    const overlay = `lowerdir=${home}/layers/lower,upperdir=${home}/layers/upper,workdir=${home}/layers/work`
    const setUp = `mount -t tmpfs none ${home}/layers; cd ${home}/layers; mkdir lower upper work; mount -t overlay -o ${overlay} none ${home}/root; exec "$@"`
    const socket = join(home, 'socket')
    const hidden = await cluster.addAgent({
      data: join(home, 'root/data'),
      wrap: ['unshare', '--mount', 'sh', '-ec', setUp, 'sh'],
      args: ['--mount', join(home, 'mnt'), '--socket', socket],
    })
    const doctor = async (wrap) => (await peercache(['doctor', home, '--socket', socket], { wrap })).stdout
    assert.match(await doctor([]), /FAILED +FUSE .*another mount namespace.*\n.*ReadWritePaths/)
    assert.match(
      await doctor(['nsenter', `--target=${hidden.pid}`, '--mount']),
      /ok +FUSE .*without passthrough: .*overlayfs/,
    )
    await hidden.stop()
    succeeded(await shell(`mount -t tmpfs none '${mount}'`))
    const covered = await agent.run(['doctor', home]).finally(() => shell(`umount '${mount}'`))
    assert.match(covered.stdout, /FAILED +FUSE +another file system is mounted over/)
  })

  test('a second agent is refused; what a killed one left is cleared at the next start; a stopped one leaves nothing', async () => {
    await assert.rejects(cluster.addAgent({ args: ['--mount', mount] }), /cannot mount .*another agent has mounted it/)
    await agent.stop('SIGKILL')
    await assert.rejects(fs.readdir(mount), { code: 'ENOTCONN' })
    await agent.start()
    assert.equal(await fs.readFile(join(mount, 'origin/lib/tool'), 'utf8'), 'tool')
    assert.equal((await agent.stop()).code, 0)
    assert.deepEqual(await fs.readdir(mount), [])
  })

  test('without root it mounts through fusermount3, and reads through when there is no cache', async () => {
    const home = makeTree(cluster.path('user'), {
      'fuse.conf': 'user_allow_other\n',
      token: await fs.readFile(cluster.token('read')),
      dev: null,
    })
    await fs.chown(home, nobody, nobody)
    // As a host with udev has them, in a mount namespace of the test's own.
    const setUp = `mount -t tmpfs none ${home}/dev; mknod -m 666 ${home}/dev/fuse c 10 229; mount --bind ${home}/dev/fuse /dev/fuse; mount --bind ${home}/fuse.conf /etc/fuse.conf; echo; exec cat`
    const namespaceHolder = launch('unshare', ['--mount', 'sh', '-ec', setUp], { input: null })
    cluster.closers.push(() => namespaceHolder.child.stdin.end())
    await until('the namespace is set up', () => namespaceHolder.output.stdout.length > 0)
    const inside = ['nsenter', `--target=${namespaceHolder.child.pid}`, '--mount']
    const own = await cluster.addAgent({
      data: join(home, 'data'),
      token: join(home, 'token'),
      wrap: [...inside, ...asUser(nobody)],
      args: ['--mount', join(home, 'mnt'), '--max-size', '0'],
    })
    assert.deepEqual((await own.status()).mount, { path: join(home, 'mnt'), passthrough: false, otherUsers: true })
    await own.stop('SIGKILL')
    await own.start()
    const sum = await shell(`tail -c 100 ${home}/mnt/origin/large >/dev/null; sha256sum < ${home}/mnt/origin/large`, [
      ...inside,
      ...asUser(60_004),
    ])
    assert.equal(succeeded(sum).stdout.slice(0, 64), hexOf(seededBytes(48 * MiB)))
    await own.stop()
    assert.equal(succeeded(await shell(`ls ${home}/mnt`, inside)).stdout, '')

    // A uid that has no name, as containers often have, gets no mount but a working agent.
    const nameless = makeTree(cluster.path('nameless'), { token: await fs.readFile(cluster.token('read')) })
    await fs.chown(nameless, 60_005, 60_005)
    const bare = await cluster.addAgent({
      data: join(nameless, 'data'),
      token: join(nameless, 'token'),
      wrap: [...inside, ...asUser(60_005)],
      args: ['--mount', join(nameless, 'mnt')],
    })
    assert.match((await bare.status()).mount.problem, /uid 60005, which has no user name/)
    assert.equal(String(await bare.read('path:lib/tool')), 'tool')
  })

  test('without FUSE the agent says what to install, and does the rest', async () => {
    const wrap = ['unshare', '--mount', 'sh', '-ec', 'mount -t tmpfs none /dev; exec "$@"', 'sh']
    const bare = await cluster.addAgent({ wrap, args: ['--mount', cluster.path('unmounted')] })
    assert.match(bare.log, /nothing is mounted on .*cannot open \/dev\/fuse.*install the fuse3 package/)
    assert.match((await bare.status()).mount.problem, /fuse3/)
    assert.equal(String(await bare.read('path:lib/tool')), 'tool')
  })
})
