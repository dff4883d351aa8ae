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
  if (kind === 'single') return { ...files, servername: serverNameOf(nodes[0]?.host) }
  return {
    ...files,
    // Each server is checked against its own name. Hosted services announce bare addresses, and give every server the
    // certificate of the name in the URL, so that name is good for a server that has none.
    checkServerIdentity: (host, certificate) => {
      const problem = checkServerIdentity(host, certificate)
      const hasListedName = (): boolean =>
        nodes.some((node) => serverNameOf(node.host) && !checkServerIdentity(node.host, certificate))
      return problem && isIP(host) && hasListedName() ? undefined : problem
    },
  }
}

/**
 * The library sends INFO to see whether a new connection is ready. If an ACL denies that, it prints a line of its own, and if
 * the command has been renamed, it never connects. Here any answer will do, since a command that comes too early is retried.
 */
function acceptDeniedInfo(client: Redis): Redis {
  const _readyCheck = (done: (error: unknown, info?: object) => void): void => {
    client.info().then(
      () => done(null, {}),
      (error: unknown) => (/NOPERM|unknown command/.test(causeOf(error)) ? done(null, {}) : done(error)),
    )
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
      if (tls) node.options.tls = { ...tls, servername: serverNameOf(node.options.host) }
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
