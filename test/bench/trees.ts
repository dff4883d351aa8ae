/** The benchmark's cases for trees and the mount. */
import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { appendFileSync } from 'node:fs'
import { open, readFile, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { withFile } from '../../shared/io/files.ts'
import { nodeDisk } from '../../shared/io/node-disk.ts'
import { launch, main, root, succeeded, until } from '../support/cluster.ts'
import { makeScratch, MiB, removeScratch, seededChunks, seededRandom } from '../support/data.ts'
import { cpuSeconds } from '../support/process-stats.ts'
import { diffTrees, madeFiles, makeTree } from '../support/trees.ts'
import { runOn, settle, prepareCommand, timed, withCluster, withFarm } from './contenders.ts'
import { inSeconds, median, megabytes } from './figures.ts'

const remove = (...paths) => execFileSync('rm', ['-rf', ...paths])

const checkout = ({ socket }, id, path) => [
  process.execPath,
  main,
  'checkout',
  id,
  path,
  '--link=hard',
  '--socket',
  socket,
]

async function withRsync([server, client], source, use) {
  const config = `${source}.conf`
  await writeFile(config, `uid = root\ngid = root\nuse chroot = no\nreverse lookup = no\n[tree]\npath = ${source}\n`)
  const daemon = launch(
    server.wrap[0],
    [...server.wrap.slice(1), 'rsync', '--daemon', '--no-detach', `--config=${config}`, `--address=${server.ip}`],
    { stdio: ['ignore', 'pipe', 'pipe'] },
  )
  try {
    await until('rsync answers', async () => (await runOn(client, 'rsync', `rsync://${server.ip}/`)).code === 0)
    return await use((path) => [...client.wrap, 'rsync', '-a', `rsync://${server.ip}/tree/`, path])
  } finally {
    daemon.child.kill('SIGKILL')
    await daemon.ended
  }
}

const addAgents = (cluster, hosts, args) =>
  Promise.all(hosts.map(async ({ wrap, ip }) => (await cluster.addAgents(1, { wrap, listen: `${ip}:0`, args }))[0]))

const removeAgents = (agents) =>
  Promise.all(agents.map((agent) => agent.stop('SIGKILL').then(() => remove(agent.data))))

async function measureHerd(lan, cluster, row, { id, source, rate, loneBytes }) {
  lan.shape(lan.hosts, rate)
  const herd = await addAgents(cluster, lan.hosts.slice(1, 9))
  const starts = herd.map((agent) => prepareCommand(...checkout(agent, id, `${agent.data}.out`)))
  await settle()
  const [meter, earlierCpu, startMs] = [lan.meter(lan.hosts[0]), cpuSeconds(cluster.tracker.pid), performance.now()]
  ;(await Promise.all(starts.map((go) => go()))).forEach(succeeded)
  const [seconds, sentBytes] = [(performance.now() - startMs) / 1000, meter().sent]
  const cpu = cpuSeconds(cluster.tracker.pid) - earlierCpu
  for (const { data } of herd) diffTrees(source, `${data}.out`)
  row(
    `The same: eight cold clients at ${rate}, bytes sent by the tracker over those for one client`,
    (sentBytes / loneBytes).toFixed(2),
    `${megabytes(sentBytes)} in ${inSeconds(seconds)}, with ${inSeconds(cpu)} of its CPU`,
  )
  await removeAgents(herd)
}

/** `rate` is that of the herd's links, at which one client needs a quarter of a minute or more. */
async function measureTree(lan, row, name, fill, rate) {
  const home = await makeScratch()
  const [source, out, copy] = ['source', 'out', 'copy'].map((part) => join(home, part))
  fill(source)
  lan.shape(lan.hosts, undefined)
  await withFarm(lan, [], async ({ cluster }) => {
    // It keeps nothing, so that the tracker is the only source.
    const [publisher] = await addAgents(cluster, [lan.hosts[9]], ['--max-size', '0'])
    const archive = async () => {
      const { seconds, stdout } = await timed([
        process.execPath,
        main,
        'archive',
        source,
        '--json',
        '--socket',
        publisher.socket,
      ])
      return { seconds, ...JSON.parse(stdout) }
    }
    const first = await archive()
    const [{ id, bytes }, sent, again] = [first, lan.meter(lan.hosts[9]), await archive()]
    const label = `${name} (${first.files} files, ${megabytes(bytes)})`
    row(
      `${label}: archived again, content read and sent`,
      `${again.hashedBytes}, ${again.sentBytes}`,
      `${inSeconds(again.seconds)} and ${megabytes(sent().sent)} on the wire; ${inSeconds(first.seconds)} at first`,
    )

    const [cold, rsync, warm, links] = [[], [], [], []]
    const writtenBytes = Math.ceil(1.25 * bytes)
    let loneBytes
    await withRsync(lan.hosts, source, async (rsyncTo) => {
      for (let round = 0; round < 3; round++) {
        const [agent] = await addAgents(cluster, [lan.hosts[1]])
        const meter = lan.meter(lan.hosts[0])
        cold.push((await timed(checkout(agent, id, out), writtenBytes)).seconds)
        loneBytes = meter().sent
        if (round === 0) diffTrees(source, out)
        remove(out)
        warm.push((await timed(checkout(agent, id, out))).seconds)
        links.push((await timed(['cp', '-al', out, copy])).seconds)
        await removeAgents([agent])
        remove(out, copy)
        rsync.push((await timed(rsyncTo(copy), writtenBytes)).seconds)
        remove(copy)
      }
    })
    const ratio = (what, ours, theirs) =>
      row(
        `The same: ${what}`,
        (median(ours) / median(theirs)).toFixed(2),
        `${inSeconds(median(ours))} against ${inSeconds(median(theirs))}`,
      )
    ratio('warm checkout, over `cp -al`', warm, links)
    ratio('cold checkout, one client, unshaped, over rsync from its daemon', cold, rsync)

    await measureHerd(lan, cluster, row, { id, source, rate, loneBytes })
  }).finally(() => removeScratch(home))
}

/** For the update and the copy alike, the agent has either all of the new version, or only the version before. */
const measureUpdate = (row, name, fill) =>
  withCluster(async (cluster) => {
    const [source, out, copy] = ['source', 'out', 'copy'].map((part) => cluster.path(part))
    fill(source)
    const paths = execFileSync('find', [source, '-type', 'f'], { encoding: 'utf8', maxBuffer: Infinity })
      .trim()
      .split('\n')
      .sort()
    const [[publisher], [agent]] = [
      await cluster.addAgents(1, { args: ['--max-size', '0'] }),
      await cluster.addAgents(1),
    ]
    const time = async (...args) =>
      (await timed([process.execPath, main, 'checkout', ...args, '--link=copy', '--socket', agent.socket])).seconds
    await time((await publisher.archive(source)).id, out)
    const random = seededRandom(9)
    const nextVersion = async () => {
      for (let count = 0; count < 10; count++) appendFileSync(paths[Math.floor(random() * paths.length)], 'x')
      return (await publisher.archive(source)).id
    }
    const seconds = { fetching: { updates: [], copies: [] }, prefetched: { updates: [], copies: [] } }
    for (let round = 0; round < 7; round++) {
      const id = await nextVersion()
      for (const { copies } of [seconds.fetching, seconds.prefetched]) {
        copies.push(await time(id, copy))
        remove(copy)
      }
      seconds.prefetched.updates.push(await time(id, out, '--update'))
      seconds.fetching.updates.push(await time(await nextVersion(), out, '--update'))
    }
    diffTrees(source, out)
    for (const [state, { updates, copies }] of Object.entries(seconds))
      row(
        `${name}, ten of ${paths.length} files changed, ${state}: \`checkout --update\`, over a fresh copy`,
        (median(updates) / median(copies)).toFixed(2),
        `${inSeconds(median(updates))} against ${inSeconds(median(copies))}`,
      )
  })

export const copyNodeModules = (top) => execFileSync('cp', ['-aH', join(root, 'node_modules'), top])

const syntheticTreeOf = (totalBytes) => (top) => {
  for (const [path, bytes] of madeFiles(10_000, totalBytes, 5)) makeTree(top, { [path]: bytes })
}

export const treeCases = {
  'real-tree': (lan, row) => measureTree(lan, row, "This project's node_modules", copyNodeModules, '40mbit'),

  'made-tree': (lan, row) => measureTree(lan, row, 'A synthetic tree', syntheticTreeOf(2e9), '200mbit'),

  'origin-tree': (lan, row) =>
    withFarm(lan, [], async ({ cluster }) => {
      const [id, source, out] = ['path:modules', join(cluster.origin, 'modules'), cluster.path('out')]
      copyNodeModules(source)
      // The tracker does not serve a file that can be written.
      execFileSync('find', [source, '-type', 'f', '-exec', 'chmod', 'a-w', '{}', '+'])
      const checkOutCold = async () => {
        const [[agent], meter] = [await addAgents(cluster, [lan.hosts[1]]), lan.meter(lan.hosts[0])]
        const { seconds } = await timed(checkout(agent, id, out))
        await removeAgents([agent])
        remove(out)
        return { seconds, sentBytes: meter().sent }
      }
      const [first, second] = [await checkOutCold(), await checkOutCold()]
      row(
        "This project's node_modules as a directory of the origin: cold checkout, one client, unshaped",
        inSeconds(second.seconds),
        `${inSeconds(first.seconds)} before the tracker had hashed the files`,
      )
      await measureHerd(lan, cluster, row, { id, source, rate: '40mbit', loneBytes: second.sentBytes })
    }),

  async update(_, row) {
    await measureUpdate(row, "This project's node_modules", copyNodeModules)
    await measureUpdate(row, 'A synthetic tree of 2 GB', syntheticTreeOf(2e9))
    await measureUpdate(row, 'A synthetic tree of 40 MB', syntheticTreeOf(4e7))
  },

  'tree-from-disk': (lan, row) =>
    withFarm(lan, [lan.hosts[2]], async ({ cluster, agents: [peer] }) => {
      const [{ wrap, ip }, source, out] = [lan.hosts[1], cluster.path('source'), cluster.path('out')]
      copyNodeModules(source)
      const { id } = await peer.archive(source)
      const files = await peer.list()
      execFileSync('sync')
      const prepare = {
        memory: ({ path }) => readFile(path),
        disk: ({ path, size }) =>
          withFile(nodeDisk, path, 'r', (file) => nodeDisk.dropPages(file, { start: 0, end: size })),
      }
      const cpu = { memory: [], disk: [] }
      for (let round = 0; round < 3; round++) {
        for (const place of ['memory', 'disk']) {
          const [agent] = await cluster.addAgents(1, { wrap, listen: `${ip}:0` })
          await settle()
          for (const file of files) await prepare[place](file)
          const earlier = cpuSeconds(peer.pid)
          const { bytes, received } = await agent.checkout(id, out)
          cpu[place].push(cpuSeconds(peer.pid) - earlier)
          assert.ok(received.fromPeers > 0.9 * bytes, 'the peer has sent the tree')
          diffTrees(source, out)
          await agent.stop('SIGKILL')
          remove(agent.data, out)
        }
      }
      row(
        "A peer's CPU to send this project's node_modules from its disk, over that from its page cache",
        (median(cpu.disk) / median(cpu.memory)).toFixed(2),
        `${inSeconds(median(cpu.disk))} against ${inSeconds(median(cpu.memory))}`,
      )
    }),

  async mount(lan, row) {
    lan.shape(lan.hosts, undefined)
    await withFarm(lan, [], async ({ cluster, offer }) => {
      const [{ wrap, ip }, mount] = [lan.hosts[1], cluster.mountPoint('mount')]
      const [agent] = await cluster.addAgents(1, { wrap, listen: `${ip}:0`, args: ['--mount', mount] })
      const [original, path] = [await offer('file', seededChunks(1024 * MiB, 8)), join(mount, 'origin/file')]
      const middleOf = async (file) => (await file.read(Buffer.alloc(4096), 0, 4096, 512 * MiB)).buffer
      const [cold, plain, meter] = [await open(path), await open(original), lan.meter(lan.hosts[1])]
      const middle = await middleOf(cold)
      const { received } = meter()
      assert.deepEqual(middle, await middleOf(plain))
      await Promise.all([cold.close(), plain.close()])
      row('4 KiB read in the middle of a cold 1 GiB file: fetched by then', `${(received / MiB).toFixed(2)} MiB`, '')

      await agent.prefetch('path:file')
      assert.ok((await agent.status()).mount.passthrough, 'this kernel has no passthrough')
      const [{ path: cached }] = await agent.list()
      assert.ok((await readFile(path)).equals(await readFile(original)))
      await settle()
      const rateOf = async (file) => {
        const { stderr } = succeeded(
          await launch('dd', [`if=${file}`, 'of=/dev/null', 'bs=128k'], { env: { LC_ALL: 'C' } }).ended,
        )
        return (1024 * MiB) / Number(/, ([\d.]+) s,/.exec(stderr)[1]) / 1e9
      }
      const [ours, theirs] = [[], []]
      for (let round = 0; round < 21; round++) {
        ours.push(await rateOf(path))
        theirs.push(await rateOf(cached))
      }
      row(
        'A cached file read through the mount with passthrough, against the plain file',
        `${((100 * median(ours)) / median(theirs)).toFixed(0)}%`,
        `${median(ours).toFixed(1)} against ${median(theirs).toFixed(1)} GB/s`,
      )
    })
  },
}
