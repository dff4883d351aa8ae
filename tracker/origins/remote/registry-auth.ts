import { LRUCache } from 'lru-cache'
import { unlessAborted } from '../../../shared/async/waiting.ts'
import { PeercacheError } from '../../../shared/base/errors.ts'
import { limits } from '../../../shared/base/limits.ts'
import { trackerStopping } from '../../base/stopping.ts'
import { discard, type HttpRequest } from './connections.ts'
import { authorizationHeader, type Credentials } from './credentials.ts'
import type { Reply, UpstreamClient } from './upstream-client.ts'

/** The value of an Authorization header, and for how long it may be used. */
interface Grant {
  authorization: string
  lifetimeMs: number
}

/** The life of a token that does not state one. */
const defaultTokenMs = 60_000

/** Returns the parameters of the Bearer challenge in a WWW-Authenticate header, or `undefined` if it has none. */
function parseBearerChallenge(header: string): Map<string, string> | undefined {
  const rest = /(?:^|,)\s*bearer\s+(.*)/i.exec(header)?.[1]
  if (rest === undefined) return undefined
  const pairs = [...rest.matchAll(/[\s,]*([\w-]+)\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^\s,"]*))/gy)]
  return new Map(
    pairs.map(([, name = '', quoted, bare = '']) => [name.toLowerCase(), quoted?.replace(/\\(.)/g, '$1') ?? bare]),
  )
}

async function readGrant({ message }: Reply): Promise<Grant | undefined> {
  let text = ''
  for await (const chunk of message as AsyncIterable<Buffer>)
    if ((text += chunk.toString()).length > limits.maxSettingsFileBytes) return undefined
  const json = JSON.parse(text) as Partial<Record<string, unknown>>
  const token = [json.token, json.access_token].find((one) => typeof one === 'string' && /^[!-~]+$/.test(one))
  const lifetimeMs =
    typeof json.expires_in === 'number' && json.expires_in >= 1 ? json.expires_in * 1000 : defaultTokenMs
  return typeof token === 'string' ? { authorization: `Bearer ${token}`, lifetimeMs } : undefined
}

/**
 * Answers a registry's challenges, and keeps the tokens. The login goes only to the registry itself, and to the token
 * service that the registry names.
 */
export class RegistryAuth {
  /** By repository. */
  readonly #authorizations = new LRUCache<string, string>({ max: 1000, ttl: defaultTokenMs })
  readonly #asking = new Map<string, Promise<string | undefined>>()
  readonly #abortController = new AbortController()

  constructor(
    private readonly name: string,
    private readonly client: UpstreamClient,
    private readonly login: Credentials<string>,
  ) {}

  /** Sends a request about a repository, and once more if it is challenged. */
  async send(request: HttpRequest, repository: string, signal: AbortSignal): Promise<Reply> {
    const sendWith = (authorization: string | undefined): Promise<Reply> =>
      this.client.send({ ...request, authorize: () => authorizationHeader(authorization) }, signal)
    const first = this.#authorizations.get(repository)
    const reply = await sendWith(first)
    if (reply.status !== 401 || !reply.isSameOrigin) return reply
    discard(reply.message)
    const latest = this.#authorizations.get(repository)
    const second =
      latest !== undefined && latest !== first ? latest : await unlessAborted(this.#renew(repository, reply), signal)
    return second === undefined ? reply : sendWith(second)
  }

  close(): void {
    this.#abortController.abort(trackerStopping())
  }

  /** The layers of an image are challenged together, and share one token. */
  #renew(repository: string, challenge: Reply): Promise<string | undefined> {
    const ask = async (): Promise<string | undefined> => {
      const grant = await this.#answer(repository, challenge)
      if (grant) this.#authorizations.set(repository, grant.authorization, { ttl: Math.ceil(grant.lifetimeMs * 0.9) })
      return grant?.authorization
    }
    const asking = this.#asking.get(repository) ?? ask().finally(() => this.#asking.delete(repository))
    this.#asking.set(repository, asking)
    return asking
  }

  async #answer(repository: string, challenge: Reply): Promise<Grant | undefined> {
    const login = await this.login()
    const parameters = parseBearerChallenge(challenge.message.headers['www-authenticate'] ?? '')
    if (!parameters) return login === undefined ? undefined : { authorization: login, lifetimeMs: defaultTokenMs }
    const [realm = '', service] = [parameters.get('realm'), parameters.get('service')]
    if (!URL.canParse(realm)) throw this.client.failure('its challenge names no token service')
    const url = new URL(realm)
    if (service !== undefined) url.searchParams.set('service', service)
    // The scope is not taken from the challenge, so that the tracker never holds more than the right to pull.
    url.searchParams.set('scope', `repository:${repository}:pull`)
    const reply = await this.client.send(
      { method: 'GET', url, headers: {}, authorize: () => authorizationHeader(login), namedBy: challenge },
      this.#abortController.signal,
    )
    if (reply.status !== 200) {
      discard(reply.message)
      throw new PeercacheError(
        'not-allowed',
        `the token service of the upstream ${this.name} answers with the status ${reply.status}; check the name, and the tracker's credentials for it`,
      )
    }
    // The parser's error would quote the reply.
    const grant = await readGrant(reply).catch(() => undefined)
    if (!grant) throw this.client.failure('its token service has sent no token')
    return grant
  }
}
