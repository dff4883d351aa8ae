/** Debian's redis-server, started by the tests on loopback. */
import { appendFileSync, mkdtempSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { makeCertificate } from './certificates.ts'
import { launch, succeeded, until } from './cluster.ts'
import { makeScratch, removeScratch } from './data.ts'
import { quietPort } from './ports.ts'
import { has, skipUnless } from './requirements.ts'

export const needsRedis = { skip: skipUnless(has('redis-server') && has('openssl'), 'needs redis-server and openssl') }

class Server {
  /** `settings` gives lines of its config file for a port. */
  constructor(home, settings, args) {
    Object.assign(this, { home: mkdtempSync(join(home, 'redis-')), settings, args })
  }

  get address() {
    return `127.0.0.1:${this.port}`
  }

  async start() {
    const config = join(this.home, 'redis.conf')
    if (!this.port) {
      this.port = await quietPort()
      writeFileSync(
        config,
        ['bind 127.0.0.1', `port ${this.port}`, `dir ${this.home}`, ...(await this.settings(this.port))].join('\n'),
      )
    }
    // It goes with the test's process, however that ends.
    this.process = launch('setpriv', ['--pdeathsig', 'KILL', 'redis-server', config, ...this.args])
    const { child, output } = this.process
    await until('Redis is up', () => {
      const text = Buffer.concat(output.stdout).toString()
      if (child.exitCode !== null) throw new Error(`Redis did not start: ${text}${output.stderr}`)
      return /Ready to accept|Sentinel ID/i.test(text)
    })
    return this
  }

  async cli(...args) {
    return succeeded(await launch('redis-cli', ['-p', String(this.port), ...args]).ended).stdout.trim()
  }

  stop(signal = 'SIGKILL') {
    this.process?.child.kill(signal)
    return this.process?.ended
  }
}

export class RedisServers {
  servers = []

  /** With a test's context, they are stopped when that test ends. */
  static async open(t) {
    const servers = Object.assign(new RedisServers(), { home: await makeScratch() })
    t?.after(() => servers.stop())
    return servers
  }

  #start(settings, args = []) {
    const server = new Server(this.home, settings, args)
    this.servers.push(server)
    return server.start()
  }

  /** With the settings that the manual asks for, and then `lines`. */
  async single(...lines) {
    const server = await this.#start(() => ['save ""', 'appendonly yes', 'appendfsync always', ...lines])
    return Object.assign(server, { url: `redis://${server.address}` })
  }

  /** It has a password, and takes only TLS, with a client's certificate. */
  async secure(password) {
    const names = { commonName: 'redis', altNames: 'IP:127.0.0.1' }
    const { certFile: cert, keyFile: key } = makeCertificate(join(this.home, 'redis'), names)
    const tls = [`tls-cert-file ${cert}`, `tls-key-file ${key}`, `tls-ca-cert-file ${cert}`]
    const server = await this.#start((port) => [
      'port 0',
      `tls-port ${port}`,
      ...tls,
      `requirepass "${password}"`,
      'save ""',
    ])
    const urlWith = (given) =>
      `rediss://:${encodeURIComponent(given)}@${server.address}/3?ca=${cert}&cert=${cert}&key=${key}`
    return Object.assign(server, { url: urlWith(password), urlWith })
  }

  /** Starts a server that takes TLS on a second port, `tlsPort`, with a certificate of its own for `names`. */
  async #withTls(names, lines, args) {
    const tlsPort = await quietPort()
    const { certFile: cert, keyFile: key } = makeCertificate(join(this.home, `tls-${tlsPort}`), {
      commonName: tlsPort,
      altNames: names,
    })
    appendFileSync(this.authorities, readFileSync(cert))
    const tls = [
      `tls-port ${tlsPort}`,
      `tls-cert-file ${cert}`,
      `tls-key-file ${key}`,
      `tls-ca-cert-file ${this.authorities}`,
      'tls-auth-clients no',
    ]
    return Object.assign(await this.#start(() => [...tls, ...lines], args), { tlsPort })
  }

  get authorities() {
    return join(this.home, 'authorities.pem')
  }

  /** A sentinel called localhost, with a user of its own, and a primary that it names by address. Returns the URL. */
  async secureSentinel(primaryNames) {
    const primary = await this.#withTls(primaryNames, ['save ""'])
    const lines = [
      `sentinel monitor main 127.0.0.1 ${primary.tlsPort} 1`,
      'tls-replication yes',
      'user default off',
      'user watcher on >watch +@all &*',
    ]
    const { tlsPort } = await this.#withTls('DNS:localhost', lines, ['--sentinel'])
    return `rediss+sentinel://localhost:${tlsPort}/main?ca=${this.authorities}&sentinel-username=watcher&sentinel-password=watch`
  }

  /** A cluster of one node, which is called localhost and announces its address. Returns the URL. */
  async secureCluster(names) {
    const lines = [
      'save ""',
      'cluster-enabled yes',
      'tls-cluster yes',
      'cluster-announce-ip 127.0.0.1',
      `cluster-port ${await quietPort()}`,
    ]
    const node = await this.#withTls(names, lines)
    await node.cli('cluster', 'addslotsrange', '0', '16383')
    await until('the cluster is up', async () => (await node.cli('cluster', 'info')).includes('cluster_state:ok'))
    return `rediss+cluster://localhost:${node.tlsPort}?ca=${this.authorities}`
  }

  /** A sentinel that wrongly names `replica` as the primary. Returns the URL. */
  async staleSentinel(replica) {
    const sentinel = await this.#start(() => [`sentinel monitor main 127.0.0.1 ${replica.port} 2`], ['--sentinel'])
    return `redis+sentinel://${sentinel.address}/main`
  }

  /** A primary, a replica and a sentinel, which has a password. */
  async sentinel() {
    const primary = await this.single('repl-diskless-sync-delay 0')
    const replica = await this.single(`replicaof 127.0.0.1 ${primary.port}`)
    await until('the replica has caught up', async () =>
      (await primary.cli('info', 'replication')).includes('state=online'),
    )
    const lines = [
      `sentinel monitor main 127.0.0.1 ${primary.port} 1`,
      'sentinel down-after-milliseconds main 2000',
      'sentinel failover-timeout main 3000',
      'requirepass watch',
    ]
    const sentinel = await this.#start(() => lines, ['--sentinel'])
    await until('the sentinel knows the replica', async () =>
      /master-link-status\nok/.test(await sentinel.cli('-a', 'watch', 'sentinel', 'replicas', 'main')),
    )
    return { primary, replica, url: `redis+sentinel://${sentinel.address}/main?sentinel-password=watch` }
  }

  /** Three primaries, which come first, each with that many replicas. */
  async cluster(replicas = 0) {
    const lines = [
      'save ""',
      'cluster-enabled yes',
      'cluster-node-timeout 2000',
      'repl-diskless-sync-delay 0',
      'repl-ping-replica-period 1',
    ]
    const settings = async () => [...lines, `cluster-port ${await quietPort()}`]
    const nodes = await Promise.all(Array.from({ length: 3 * (1 + replicas) }, () => this.#start(settings)))
    const addresses = nodes.map(({ address }) => address)
    await nodes[0].cli('--cluster', 'create', ...addresses, '--cluster-replicas', String(replicas), '--cluster-yes')
    for (const node of nodes.slice(3))
      await until('a replica has caught up', async () =>
        (await node.cli('info', 'replication')).includes('link_status:up'),
      )
    for (const node of nodes)
      await until('the cluster is up', async () => (await node.cli('cluster', 'info')).includes('cluster_state:ok'))
    return { nodes, url: `redis+cluster://${nodes[0].address},${nodes[1].address}` }
  }

  async stop() {
    await Promise.all(this.servers.map((server) => server.stop()))
    await removeScratch(this.home)
  }
}
