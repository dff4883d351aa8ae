/** What the tests of real build tools share. */
import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { Cluster, launch, root } from './cluster.ts'
import { makeTree } from './trees.ts'

export const modules = join(root, 'test/tools/node_modules')
export const bothPorts = ['--http', '0', '--grpc', '0']

/** `second` keeps nothing, so that what it gives is what the store has. The tracker of `cutOff` has stopped. */
export async function startToolCluster(storeSize, trackerArgs = []) {
  const [cluster, stopped] = await Promise.all([
    Cluster.start(undefined, { args: ['--max-size', storeSize, ...trackerArgs] }),
    Cluster.start(),
  ])
  cluster.closers.push(() => stopped.stop())
  const [[first], [second], [cutOff]] = await Promise.all([
    cluster.addAgents(1, { args: bothPorts }),
    cluster.addAgents(1, { args: [...bothPorts, '--max-size', '0'] }),
    stopped.addAgents(1, { args: bothPorts }),
  ])
  await stopped.tracker.stop()
  return { cluster, first, second, cutOff }
}

/** A file of examples/build-tools, for that agent. */
export const example = (name, { url, grpc }) =>
  readFileSync(join(root, 'examples/build-tools', name), 'utf8')
    .replaceAll('http://127.0.0.1:7421', url)
    .replaceAll('127.0.0.1:7426', grpc)

let workspaces = 0
/** Makes a directory with those files, and an empty home. Returns a function that runs a script there. */
export function makeWorkspace(cluster, files, env = {}) {
  const home = makeTree(cluster.path(`home${workspaces++}`), {})
  const cwd = makeTree(join(home, 'work'), files)
  const quiet = {
    TURBO_TELEMETRY_DISABLED: '1',
    TURBO_NO_UPDATE_NOTIFIER: '1',
    NX_DAEMON: 'false',
    NX_NO_CLOUD: 'true',
    NX_ISOLATE_PLUGINS: 'false',
    npm_config_update_notifier: 'false',
  }
  const noProxy = Object.fromEntries(
    Object.keys(process.env)
      .filter((name) => /_proxy$/i.test(name))
      .map((name) => [name, undefined]),
  )
  const options = {
    cwd,
    env: {
      ...quiet,
      ...noProxy,
      HOME: home,
      XDG_CACHE_HOME: home,
      CI: 'true',
      NO_COLOR: '1',
      PATH: `${modules}/.bin:${process.env.PATH}`,
      ...env,
    },
    timeout: 300_000,
  }
  return async (script) => {
    const { code, stdout, stderr } = await launch('sh', ['-ec', script], options).ended
    assert.equal(code, 0, stdout + stderr)
    return stdout + stderr
  }
}
