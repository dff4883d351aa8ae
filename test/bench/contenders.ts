/** Each contender gets one file from the first host to some of the others, and reports how long each took. */
import assert from 'node:assert/strict'
import { once } from 'node:events'
import { chmod, mkdir, rm, stat, writeFile } from 'node:fs/promises'
import { cpus } from 'node:os'
import { basename, dirname, join } from 'node:path'
import { setTimeout as delay } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { Cluster, launch, main, succeeded, until } from '../support/cluster.ts'
import { idOfFile, makeScratch, removeScratch } from '../support/data.ts'
import { cpuSeconds } from '../support/process-stats.ts'

const longestMs = 600_000

export const runOn = (host, ...command) =>
  launch(host.wrap[0], [...host.wrap.slice(1), ...command], { timeout: longestMs }).ended

/**
 * Starts a shell that waits to run a command, and returns a function that lets it run. Forking this large process would
 * otherwise be on the contender's time, once for each client.
 */
export function prepareCommand(...command) {
  const { child, ended } = launch('sh', ['-c', 'read go && exec "$@"', 'sh', ...command], {
    input: null,
    timeout: longestMs,
    // Loading these would slow every start of Node alike, and so flatter the ratio to `node -e 0`.
    env: { NODE_EXTRA_CA_CERTS: undefined },
  })
  return () => (child.stdin.end('\n'), ended)
}

/** Waits for a quiet second, so that no contender pays for start-up or writeback, its own or another's. */
export async function settle() {
  succeeded(await launch('sync', []).ended)
  const idleMs = () => cpus().reduce((sum, { times }) => sum + times.idle, 0)
  for (let tries = 0; tries < 20; tries++) {
    const before = idleMs()
    await delay(1000)
    if (idleMs() - before > 950 * cpus().length) return
  }
}

/**
 * Fills that much memory and frees it, so that the next files are written to it. A virtual machine may hand free memory back
 * to its host after a few seconds, and is then ten times slower to write there. Without this, the winner would be whichever
 * contender started soonest after a large file was deleted.
 */
export async function recycleMemory(bytes) {
  succeeded(await launch('dd', ['if=/dev/zero', 'of=/dev/null', `bs=${bytes}`, 'count=1', 'iflag=fullblock']).ended)
}

/** Times a command after a quiet second. `writtenBytes` is at least what any contender in its case writes. */
export async function timed(command, writtenBytes = 0) {
  const go = prepareCommand(...command)
  await settle()
  if (writtenBytes > 0) await recycleMemory(writtenBytes)
  const startMs = performance.now()
  const { stdout } = succeeded(await go())
  return { seconds: (performance.now() - startMs) / 1000, stdout }
}

/**
 * Starts every fetch at once. Each returns the path of its output, a function that finds it, or nothing. The result has the CPU time that the
 * processes in `pids` took meanwhile.
 */
export async function race(lan, file, fetches, { onStart, pids = [] } = {}) {
  await settle()
  // This leaves room for the two copies of `get -o`.
  await recycleMemory(Math.min(2.5 * fetches.length * (await stat(file)).size, 5 * 2 ** 30))
  const cpuSoFar = () => pids.reduce((sum, pid) => sum + cpuSeconds(pid), 0)
  const [meter, earlierCpu, startMs] = [lan.meter(lan.hosts[0]), cpuSoFar(), performance.now()]
  onStart?.()
  const results = await Promise.all(
    fetches.map(async (fetch) => ({ output: await fetch(), seconds: (performance.now() - startMs) / 1000 })),
  )
  const [cpu, sentBytes] = [cpuSoFar() - earlierCpu, meter().sent]
  const digest = await idOfFile(file)
  for (const { output } of results)
    if (output) assert.equal(await idOfFile(typeof output === 'string' ? output : await output()), digest)
  const seconds = results.map((result) => result.seconds)
  return { seconds, last: Math.max(...seconds), sentBytes, cpu }
}

/** Runs `use` with the file's URL, while nginx serves its directory on that host. */
export async function withNginx(server, file, use) {
  const home = await makeScratch()
  await chmod(home, 0o755)
  const config = `daemon off; user root; pid ${home}/pid; error_log stderr; events {}
    http { access_log off; sendfile on; tcp_nopush on; server { listen ${server.ip}:80; root ${dirname(file)}; } }`
  await writeFile(join(home, 'nginx.conf'), config)
  const { child, ended } = launch(server.wrap[0], [...server.wrap.slice(1), 'nginx', '-c', join(home, 'nginx.conf')])
  try {
    const url = `http://${server.ip}/${basename(file)}`
    await until('nginx answers', async () => (await runOn(server, 'curl', '--noproxy', '*', '-sfI', url)).code === 0)
    return await use(url, home)
  } finally {
    child.kill('SIGTERM')
    await ended
    await removeScratch(home)
  }
}

/** Returns a fetch for `race`, by curl on that host. */
export function curlOn({ wrap, name }, url, directory) {
  const go = prepareCommand(...wrap, 'curl', '--noproxy', '*', '-sf', '-o', join(directory, name), url)
  return async () => succeeded(await go()) && join(directory, name)
}

export const nginx = (lan, file, clients) =>
  withNginx(lan.hosts[0], file, (url, home) =>
    race(
      lan,
      file,
      clients.map((host) => curlOn(host, url, home)),
    ),
  )

/** Resolves with a program's next output, and fails if it ends first. */
export const nextLine = ({ child, ended }) =>
  Promise.race([once(child.stdout, 'data'), ended.then(({ stderr }) => assert.fail(stderr))])

/** See floor-host.js. */
export async function floor(lan, file, clients) {
  const [home, { size }, hosts] = [await makeScratch(), await stat(file), [lan.hosts[0], ...clients]]
  const script = fileURLToPath(new URL('floor-host.js', import.meta.url))
  const peers = hosts.map(({ wrap: [command, ...args], ip, name }, at) => {
    const [path, ...sender] = at === 0 ? [file] : [join(home, name), hosts[at - 1].ip]
    const options = { input: null, timeout: longestMs }
    return { ...launch(command, [...args, process.execPath, script, ip, path, size, ...sender], options), path }
  })
  try {
    await Promise.all(peers.map(nextLine))
    const fetch = (peer) => () => (peer.child.stdin.write('\n'), nextLine(peer).then(() => peer.path))
    return await race(lan, file, peers.slice(1).map(fetch), { pids: peers.map(({ child }) => child.pid) })
  } finally {
    for (const { child } of peers) child.kill('SIGKILL')
    await Promise.all(peers.map(({ ended }) => ended))
    await removeScratch(home)
  }
}

/** The peers are started beforehand, as agents are, and each knows all the others. */
export async function libtorrent(lan, file, clients) {
  const home = await makeScratch()
  const peers = []
  const start = async (host, role, path) => {
    await mkdir(dirname(path), { recursive: true })
    const script = fileURLToPath(new URL('torrent_peer.py', import.meta.url))
    const args = [
      '/usr/bin/python3',
      script,
      role,
      path,
      join(home, 'torrent'),
      host.ip,
      clients.length > 1 ? 'herd' : 'single',
    ]
    const peer = launch(host.wrap[0], [...host.wrap.slice(1), ...args], { input: null, timeout: longestMs })
    peers.push(peer)
    await nextLine(peer)
    return async () => {
      peer.child.stdin.write(
        `${[lan.hosts[0], ...clients.slice(0, clients.indexOf(host))].map(({ ip }) => ip).join(' ')}\n`,
      )
      return nextLine(peer).then(() => path)
    }
  }
  try {
    await start(lan.hosts[0], 'seed', file)
    return await race(
      lan,
      file,
      await Promise.all(clients.map((host) => start(host, 'fetch', join(home, host.name, basename(file))))),
    )
  } finally {
    for (const { child } of peers) child.kill('SIGKILL')
    await Promise.all(peers.map(({ ended }) => ended))
    await removeScratch(home)
  }
}

/** A tracker on the first host and a cold agent on each client, each with their default settings. */
export async function withFarm(lan, clients, use, { trackerArgs, agentArgs } = {}) {
  const [server] = lan.hosts
  const cluster = await Cluster.start(undefined, { args: trackerArgs, wrap: server.wrap, listen: `${server.ip}:7420` })
  try {
    const agents = await Promise.all(
      clients.map(({ wrap, ip }) => cluster.addAgent({ args: agentArgs, wrap, listen: `${ip}:0` })),
    )
    for (const agent of agents) await agent.connected()
    /** Puts the file in the origin and waits until it is indexed, as a torrent is made beforehand. */
    const offer = async (name, contents) => {
      const id = await cluster.place(name, contents)
      succeeded(
        await runOn(
          server,
          process.execPath,
          main,
          'where',
          id,
          '--tracker',
          cluster.tracker.address,
          '--token-file',
          cluster.token('read'),
        ),
      )
      return join(cluster.origin, name)
    }
    /** Each agent's client runs `get -o`, or `prefetch`. `killed` agents may fail. */
    const spread = async (
      file,
      { askers = agents, killed = [], onStart, prefetch, id = `path:${basename(file)}` } = {},
    ) => {
      const fetch = (agent) => {
        const output = `${agent.data}.out`
        const verb = prefetch ? ['prefetch', id] : ['get', id, '-o', output]
        const go = prepareCommand(process.execPath, main, ...verb, '--socket', agent.socket)
        const cached = async () => (await agent.list())[0].path
        return () =>
          go().then((result) =>
            killed.includes(agent) ? undefined : succeeded(result) && (prefetch ? cached : output),
          )
      }
      const pids = [cluster.tracker, ...agents].filter((daemon) => !killed.includes(daemon)).map(({ pid }) => pid)
      return race(lan, file, askers.map(fetch), { onStart, pids }).finally(() =>
        Promise.all(askers.map(({ data }) => rm(`${data}.out`, { force: true }))),
      )
    }
    return await use({ cluster, agents, offer, spread })
  } finally {
    await cluster.stop()
  }
}

/** A cluster on loopback. */
export async function withCluster(use, args = []) {
  const cluster = await Cluster.start(undefined, { listen: '127.0.0.1:0', args })
  return use(cluster).finally(() => cluster.stop())
}
