import type { IncomingMessage } from 'node:http'
import { sleep } from '../../../shared/async/waiting.ts'
import { causeOf, PeercacheError, systemCode } from '../../../shared/base/errors.ts'
import { limits } from '../../../shared/base/limits.ts'
import type { Log } from '../../../shared/base/log.ts'
import { quote } from '../../../shared/base/text.ts'
import { formatSeconds } from '../../../shared/config/quantities.ts'
import { UpstreamDown } from '../remote-origin.ts'
import { mayRedirect, type Scope, scopeOf } from './addresses.ts'
import type { UpstreamConfig } from './config.ts'
import { type Addresses, type Connections, discard, type HttpRequest, type RequestHeaders } from './connections.ts'

export interface UpstreamRequest extends HttpRequest {
  /** Returns the headers that carry the credentials. It is called only until a redirect leaves the request's origin. */
  authorize?: (url: URL) => RequestHeaders | Promise<RequestHeaders>
  /** The reply that named `url`, if the config did not. The rules for a redirect then apply to it. */
  namedBy?: Reply
}

export interface Reply {
  status: number
  message: IncomingMessage
  url: URL
  /** Whether no redirect has left the origin of the request. */
  isSameOrigin: boolean
  /** The scope of the server that sent it. */
  scope: () => Promise<Scope>
}

const commonHeaders = { 'user-agent': 'peercache', 'accept-encoding': 'identity' }
const redirects = { statuses: [301, 302, 303, 307, 308], most: 10 }
/** A request is sent this often at most. Without `Retry-After`, the pause grows by `pauseMs` each time. */
const retries = { statuses: [408, 429, 500, 502, 503, 504], tries: 3, pauseMs: 200 }
/** A longer `Retry-After` is taken for a mistake. */
const longestRetryAfterMs = 3_600_000

/** Returns how long the header asks to wait, in either of its forms, or `undefined` if it is malformed. */
export function parseRetryAfter(text: string, nowMs: number): number | undefined {
  const waitMs = /^\d+$/.test(text) ? Number(text) * 1000 : /^[a-z]/i.test(text) ? Date.parse(text) - nowMs : NaN
  return Number.isNaN(waitMs) ? undefined : Math.min(Math.max(waitMs, 0), longestRetryAfterMs)
}

/**
 * Sends requests to one upstream. It follows the redirects that are safe, tries again after a transient failure, and honours
 * `Retry-After`. Its errors reach agents, so they never have more of a redirect's URL than its origin: the rest may be signed.
 */
export class UpstreamClient {
  /** Why the latest request failed, if the upstream was down. */
  problem: string | undefined
  #notBeforeMs = 0

  constructor(
    private readonly config: Pick<UpstreamConfig, 'allowRedirectsTo' | 'name'>,
    private readonly connections: Connections,
    private readonly log: Log,
  ) {}

  /** Returns the final reply, or fails with `UpstreamDown` if that is a server error. The caller must read or `discard` its body. */
  async send(request: UpstreamRequest, signal: AbortSignal): Promise<Reply> {
    for (let tries = 1; ; tries++) {
      await this.#waitOutRetryAfter(signal)
      const reply = await this.#followRedirects(request, signal).catch((error: unknown) => {
        signal.throwIfAborted()
        if (error instanceof PeercacheError) throw error
        // The server may have closed an idle connection just as it was used.
        if (tries === retries.tries || !['ECONNRESET', 'EPIPE'].includes(systemCode(error) ?? ''))
          throw this.failure(causeOf(error))
      })
      if (!reply) continue
      const { status, message } = reply
      if (status < 500 && !retries.statuses.includes(status)) {
        if (this.problem) this.log.info({ upstream: this.config.name }, 'an upstream answers again')
        this.problem = undefined
        return reply
      }
      discard(message)
      const waitMs = parseRetryAfter(message.headers['retry-after'] ?? '', Date.now())
      if (waitMs !== undefined) this.#notBeforeMs = Math.max(this.#notBeforeMs, performance.now() + waitMs)
      if (tries === retries.tries || !retries.statuses.includes(status))
        throw this.failure(`it answers with the status ${status}`)
      await sleep(tries * retries.pauseMs, signal)
    }
  }

  /** Notes that the upstream is down, and returns the error that says so. */
  failure(cause: string): PeercacheError {
    if (!this.problem) this.log.warn({ upstream: this.config.name, cause }, 'an upstream has failed')
    this.problem = cause
    return new UpstreamDown(this.config.name, cause)
  }

  close(): void {
    this.connections.close()
  }

  async #waitOutRetryAfter(signal: AbortSignal): Promise<void> {
    for (let waitMs; (waitMs = this.#notBeforeMs - performance.now()) > 0;) {
      if (waitMs > limits.upstreamStallMs)
        throw this.failure(
          `it has asked not to be called for another ${formatSeconds(Math.ceil(waitMs / 1000) * 1000)}`,
        )
      await sleep(waitMs, signal)
    }
  }

  async #followRedirects({ authorize, namedBy, ...first }: UpstreamRequest, signal: AbortSignal): Promise<Reply> {
    const { connections } = this
    let [{ url }, earlier, isSameOrigin] = [first, namedBy, true]
    for (let hops = 0; hops <= redirects.most; hops++) {
      isSameOrigin &&= url.origin === first.url.origin
      const addresses = earlier && (namedBy ?? !isSameOrigin) ? await this.#checkTarget(earlier, url) : undefined
      const credentials = isSameOrigin ? await authorize?.(url) : undefined
      const request = { method: first.method, url, headers: { ...commonHeaders, ...first.headers, ...credentials } }
      const message = await connections.send(request, signal, addresses)
      const [{ statusCode: status = 0 }, { location }, { remoteAddress }] = [message, message.headers, message.socket]
      const scope = async (): Promise<Scope> => {
        const proxied = connections.isProxied(request.url) && (addresses ?? (await connections.resolve(request.url)))
        const address = proxied ? proxied[0]?.address : remoteAddress
        return address === undefined ? 'public' : scopeOf(address)
      }
      earlier = { status, message, url, isSameOrigin, scope }
      if (!redirects.statuses.includes(status) || location === undefined) return earlier
      discard(message)
      if (!URL.canParse(location, url.href)) throw this.#refusal('a malformed URL')
      url = new URL(location, url)
    }
    throw this.#refusal(`more than ${redirects.most} places in a row`)
  }

  /** Returns the addresses of a URL that a reply has named, or throws if the tracker may not go there. */
  async #checkTarget(from: Reply, url: URL): Promise<Addresses> {
    if (url.protocol !== 'https:' && url.protocol !== from.url.protocol)
      throw this.#refusal(`a URL with the scheme ${quote(url.protocol.slice(0, -1))}`)
    const [scope, addresses] = await Promise.all([from.scope(), this.connections.resolve(url)])
    const refused = addresses.find(({ address }) => !mayRedirect(scope, address, this.config.allowRedirectsTo))
    if (!refused) return addresses
    throw this.#refusal(
      `the ${scopeOf(refused.address)} address ${refused.address}, which is not in its allow-redirects-to`,
    )
  }

  #refusal(target: string): PeercacheError {
    return new PeercacheError('not-allowed', `the upstream ${this.config.name} sends the tracker on to ${target}`)
  }
}
