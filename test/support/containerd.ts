/** Debian's containerd with a root, state and socket of its own. It pulls and unpacks images, and runs none. */
import { mkdtempSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { launch, succeeded } from './cluster.ts'
import { placeFile } from './data.ts'
import { has, skipUnless } from './requirements.ts'
import { ServerProcesses } from './server-process.ts'

export const needsContainerd = {
  skip: skipUnless(process.getuid() === 0 && has('containerd') && has('ctr'), 'needs root and containerd'),
}

const unneededPlugins = [
  'grpc.v1.cri',
  'internal.v1.opt',
  'internal.v1.restart',
  'internal.v1.tracing',
  'tracing.processor.v1.otlp',
  ...['aufs', 'btrfs', 'devmapper', 'overlayfs', 'zfs'].map((name) => `snapshotter.v1.${name}`),
]

const configFor = (home, socket) => `
version = 2
root = "${home}/root"
state = "${home}/state"
disabled_plugins = ${JSON.stringify(unneededPlugins.map((name) => `io.containerd.${name}`))}
[grpc]
address = "${socket}"`

export async function startContainerd(t) {
  const servers = await ServerProcesses.open(t)
  const { home } = servers
  const [config, socket] = ['config.toml', 'containerd.sock'].map((name) => join(home, name))
  writeFileSync(config, configFor(home, socket))
  // It mounts each layer to unpack it. In a namespace of its own, no mount can outlive it.
  await servers.start(['unshare', '--mount', 'containerd', '--config', config], /successfully booted/)

  /** Resolves with what `launch` does, and rejects if ctr fails. */
  const ctr = async (...args) =>
    succeeded(
      await launch('ctr', ['--address', socket, ...args], { env: { no_proxy: '*', NO_PROXY: '*' }, timeout: 120_000 })
        .ended,
    )

  /** `hostsToml` must set `server`, or ctr falls back to the host in `reference`. */
  async function pull(reference, hostsToml) {
    const hosts = mkdtempSync(join(home, 'hosts-'))
    await placeFile(join(hosts, reference.split('/')[0], 'hosts.toml'), hostsToml)
    return ctr('images', 'pull', '--hosts-dir', hosts, '--snapshotter', 'native', reference)
  }
  return { ctr, pull }
}
