import { PeercacheError } from '../../shared/base/errors.ts'
import { quote } from '../../shared/base/text.ts'
import { type Address, formatAddress, parseAddress } from '../../shared/config/address.ts'

export interface RedisUrl {
  kind: 'single' | 'sentinel' | 'cluster'
  /** The servers to connect to. With Sentinel, these are the sentinels. */
  nodes: Address[]
  /** Sentinel's name for the primary. */
  service?: string
  database: number
  username?: string
  password?: string
  sentinelUsername?: string
  sentinelPassword?: string
  /** Paths of PEM files. */
  tls?: { ca?: string; cert?: string; key?: string }
  /** What every key starts with, so that several clusters can share one Redis. */
  prefix: string
}

const urlPattern =
  /^redis(s)?(?:\+(sentinel|cluster))?:\/\/(?:([^:@]*)(?::(.*))?@)?([^/?@]+)(?:\/([^?]*))?(?:\?(.*))?$/is
const parameters = ['ca', 'cert', 'key', 'prefix', 'sentinel-password', 'sentinel-username']

/** No error quotes the URL, which may have a password in it. */
function invalidUrl(cause: string): PeercacheError {
  return new PeercacheError('invalid', cause)
}

function decoded(text: string | undefined): string | undefined {
  try {
    return decodeURIComponent(text ?? '') || undefined
  } catch {
    throw invalidUrl('it has a % that starts no escape; write a % itself as %25')
  }
}

function nodesOf(hosts: string, port: number): Address[] {
  try {
    return hosts.split(',').map((host) => parseAddress(host, { port }))
  } catch {
    throw invalidUrl('its hosts are not HOST:PORT, with commas between')
  }
}

export function parseRedisUrl(text: string): RedisUrl {
  const [whole, secure, topology, username, password, hosts = '', path = '', query = ''] =
    urlPattern.exec(text.trim()) ?? []
  if (!whole)
    throw invalidUrl('write redis://[USER:PASSWORD@]HOST[:PORT][/DATABASE]; or rediss, redis+sentinel or redis+cluster')
  const kind = (topology?.toLowerCase() ?? 'single') as RedisUrl['kind']
  const nodes = nodesOf(hosts, kind === 'sentinel' ? 26379 : 6379)
  if (kind === 'single' && nodes.length > 1)
    throw invalidUrl('several hosts need redis+sentinel:// or redis+cluster://')
  const segments = path.split('/').filter(Boolean)
  const service = kind === 'sentinel' ? decoded(segments.shift()) : undefined
  if (kind === 'sentinel' && !service) throw invalidUrl("it lacks the primary's name: redis+sentinel://HOST:PORT/NAME")
  const database = segments.join('/') || '0'
  if (!/^\d{1,5}$/.test(database) || (kind === 'cluster' && database !== '0'))
    throw invalidUrl(kind === 'cluster' ? 'Redis Cluster has only database 0' : 'its database is not a number')

  const given = new Map(
    query
      .split('&')
      .filter(Boolean)
      .map((pair) => pair.split(/=(.*)/s))
      .map(([name = '', value]) => [name, decoded(value)]),
  )
  const unknown = [...given.keys()].find((name) => !parameters.includes(name))
  if (unknown !== undefined) throw invalidUrl(`it has a parameter that is not one of ${parameters.join(', ')}`)
  const [tls, prefix = 'peercache'] = [
    { ca: given.get('ca'), cert: given.get('cert'), key: given.get('key') },
    given.get('prefix'),
  ]
  if (!secure && Object.values(tls).some(Boolean)) throw invalidUrl('ca, cert and key need TLS; write rediss')
  if (given.get('sentinel-username') && !given.get('sentinel-password'))
    throw invalidUrl('sentinel-username needs sentinel-password')
  if (!/^[\w.:-]{1,64}$/.test(prefix))
    throw invalidUrl(`the prefix ${quote(prefix)} may have only letters, digits and .:_-`)
  return {
    kind,
    nodes,
    service,
    database: Number(database),
    username: decoded(username),
    password: decoded(password),
    sentinelUsername: given.get('sentinel-username'),
    sentinelPassword: given.get('sentinel-password'),
    tls: secure ? tls : undefined,
    prefix,
  }
}

/** Returns a name for this Redis to use in messages. It contains no secret. */
export function nameOfRedis({ nodes, service }: RedisUrl): string {
  return `Redis at ${nodes.map(formatAddress).join(',')}${service ? ` (${service})` : ''}`
}
