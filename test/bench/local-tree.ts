/** The case that compares publishing and reading a real tree, on loopback, with what plain tools take on the same host. */
import assert from 'node:assert/strict'
import { join } from 'node:path'
import { main } from '../support/cluster.ts'
import { diffTrees } from '../support/trees.ts'
import { timed, withCluster } from './contenders.ts'
import { against, inTurns } from './figures.ts'
import { copyNodeModules } from './trees.ts'

/** The tree is about 300 MB, and a cold checkout writes it twice. */
const writtenBytes = 2 ** 30

const timeShell = (script, ...args) => timed(['bash', '-o', 'pipefail', '-c', script, 'bash', ...args], writtenBytes)

const timeCommand = ({ socket }, ...args) => timed([process.execPath, main, ...args, '--socket', socket], writtenBytes)

/** tar skips the content if it writes to /dev/null, so it writes to a pipe. */
const timeReading = (directory) => timeShell('tar -C "$1" -c . | wc -c', directory)

/** Returns the seconds that each step took, with new daemons. The publisher stays on as a peer. */
const measureRound = () =>
  withCluster(async (cluster) => {
    const [source, mount] = [cluster.path('source'), cluster.mountPoint('mount')]
    copyNodeModules(source)
    const [publisher, agent] = await cluster.addAgents(2)
    await cluster.addAgents(1, { args: ['--mount', mount] })

    const archive = await timeCommand(publisher, 'archive', source)
    const id = archive.stdout.trim()
    const checkout = (name, ...options) => timeCommand(agent, 'checkout', id, cluster.path(name), ...options)
    const mounted = join(mount, 'tree', id.split(':')[1])
    const steps = {
      archive,
      tar: await timeShell('tar -C "$1" -c . | zstd -1 > "$2"', source, cluster.path('tar.zst')),
      coldCheckout: await checkout('cold'),
      rsync: await timeShell('rsync -a "$1/" "$2"', source, cluster.path('rsync')),
      warmCopy: await checkout('copy', '--link=copy'),
      cp: await timeShell('cp -a "$1" "$2"', source, cluster.path('cp')),
      firstLinks: await checkout('first-links', '--link=hard'),
      warmLinks: await checkout('links', '--link=hard'),
      cpLinks: await timeShell('cp -al "$1" "$2"', source, cluster.path('cp-links')),
      coldMount: await timeReading(mounted),
      warmMount: await timeReading(mounted),
      plainRead: await timeReading(source),
    }
    assert.equal(steps.coldMount.stdout, steps.warmMount.stdout)
    for (const copy of [cluster.path('cold'), cluster.path('copy'), cluster.path('links'), mounted])
      diffTrees(source, copy)
    return Object.fromEntries(Object.entries(steps).map(([name, { seconds }]) => [name, seconds]))
  })

export const localTreeCases = {
  async 'local-tree'(_, row) {
    const { seconds } = await inTurns({ seconds: measureRound })
    row(
      "This project's node_modules: first `archive`, over `tar` into `zstd -1`",
      ...against(seconds.archive, seconds.tar),
    )
    row('The same: cold `checkout`, over a local `rsync -a`', ...against(seconds.coldCheckout, seconds.rsync))
    row('The same: warm `checkout` that copies, over `cp -a`', ...against(seconds.warmCopy, seconds.cp))
    row('The same: first `checkout --link hard`, over `cp -al`', ...against(seconds.firstLinks, seconds.cpLinks))
    row('The same: a later `checkout --link hard`, over `cp -al`', ...against(seconds.warmLinks, seconds.cpLinks))
    row(
      'The same: reading it through a cold mount, over a local `rsync -a`',
      ...against(seconds.coldMount, seconds.rsync),
    )
    row(
      'The same: through a warm mount, over reading the plain files',
      ...against(seconds.warmMount, seconds.plainRead),
    )
  },
}
