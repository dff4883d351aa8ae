/** Sets up the client library for a `--redis` URL. */
import { readFile } from 'node:fs/promises'
import { isIP } from 'node:net'
import { checkServerIdentity, type ConnectionOptions } from 'node:tls'
import { Cluster, Redis } from 'ioredis'
import { causeOf, PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { RedisUrl } from './redis-url.ts'

export const retryMs = 250

/** The name to send by SNI, which may not be an IP address. */
const serverNameOf = (host: string | undefined): string | undefined => (host && !isIP(host) ? host : undefined)

async function tlsOf({ kind, tls, nodes }: RedisUrl): Promise<ConnectionOptions | undefined> {
  if (!tls) return undefined
  const read = async (path: string | undefined): Promise<Buffer | undefined> =>
    path === undefined
      ? undefined
      : readFile(path).catch((error: unknown) => {
          throw new PeercacheError('invalid', `--redis: cannot read ${path}: ${causeOf(error)}`)
        })
  const files = { ca: await read(tls.ca), cert: await read(tls.cert), key: await read(tls.key) }
  const [only, ...more] = nodes
  const options = { ...files, servername: more.length === 0 ? serverNameOf(only?.host) : undefined }
  if (kind === 'single') return options
  return {
    ...options,
    // Node would check every server against `servername`. It calls this on the connection's options, which have the server's
    // own name. Hosted services announce bare addresses, and give every server the certificate of the name in the URL.
    checkServerIdentity(this: ConnectionOptions | undefined, servername, certificate) {
      const host = this?.host ?? servername
      const problem = checkServerIdentity(host, certificate)
      const hasListedName = (): boolean =>
        nodes.some((node) => serverNameOf(node.host) && !checkServerIdentity(node.host, certificate))
      return problem && isIP(host) && hasListedName() ? undefined : problem
    },
  }
}

/**
 * The library sends INFO to see whether a new connection is ready, and with Sentinel whether it is to a primary. If an ACL denies
 * that, it prints a line of its own, and if the command has been renamed, it never connects. Here HELLO is tried instead. A
 * command that comes while Redis is still loading is retried.
 */
function acceptDeniedInfo(client: Redis): Redis {
  const ifDenied =
    <T>(fallback: () => T) =>
    (error: unknown): T => {
      if (/NOPERM|unknown command/.test(causeOf(error))) return fallback()
      throw error
    }
  const roleIn = (pairs: unknown[]): unknown => pairs[pairs.indexOf('role') + 1]
  const askRole = (): Promise<unknown> =>
    client.hello(2).then(
      roleIn,
      ifDenied(() => undefined),
    )
  const _readyCheck = (done: (error: unknown, info?: object) => void): void => {
    client
      .info()
      .then((info) => /^role:(\w+)/m.exec(info)?.[1], ifDenied(askRole))
      .then((role) => done(null, { role }), done)
  }
  return Object.assign(client as object, { _readyCheck }) as unknown as Redis
}

export async function clientFor(url: RedisUrl): Promise<Redis | Cluster> {
  const { kind, nodes, username, password } = url
  const tls = await tlsOf(url)
  const retryDelay = (): number => retryMs
  // The client must not queue or resend commands, because a command sent much later could undo newer changes.
  const options = {
    username,
    password,
    tls,
    protocol: 2,
    connectTimeout: limits.redisSilenceMs,
    socketTimeout: limits.redisSilenceMs,
    maxRetriesPerRequest: 0,
    autoResendUnfulfilledCommands: false,
  } as const
  if (kind === 'cluster') {
    const cluster = new Cluster(nodes, {
      redisOptions: options,
      enableOfflineQueue: false,
      clusterRetryStrategy: retryDelay,
      maxRedirections: 4,
      // Certificates are issued for host names, which the client would otherwise replace with addresses.
      dnsLookup: (host, found) => found(null, host),
    })
    // A node connects only at its first command, so its options can still be changed here.
    return cluster.on('+node', (node: Redis) => {
      if (tls) node.options.tls = { ...tls, servername: serverNameOf(node.options.host) ?? tls.servername }
      acceptDeniedInfo(node)
    })
  }
  const client = new Redis({
    ...options,
    db: url.database,
    enableOfflineQueue: false,
    retryStrategy: retryDelay,
    reconnectOnError: ({ message }) => message.includes('READONLY'),
    ...(kind === 'single'
      ? nodes[0]
      : {
          sentinels: nodes,
          name: url.service,
          sentinelUsername: url.sentinelUsername,
          sentinelPassword: url.sentinelPassword,
          sentinelTLS: tls,
          enableTLSForSentinelMode: tls !== undefined,
          sentinelRetryStrategy: retryDelay,
          sentinelCommandTimeout: limits.redisSilenceMs,
          failoverDetector: true,
        }),
  })
  return acceptDeniedInfo(client)
}
