import { lookup } from 'node:dns/promises'
import http, { type IncomingMessage } from 'node:http'
import https from 'node:https'
import type { LookupFunction } from 'node:net'
import { createSecureContext, rootCertificates, type SecureContext } from 'node:tls'
import { HttpProxyAgent } from 'http-proxy-agent'
import { HttpsProxyAgent } from 'https-proxy-agent'
import { getProxyForUrl } from 'proxy-from-env'
import { deferred, onAbort, within } from '../../../shared/async/waiting.ts'
import { limits } from '../../../shared/base/limits.ts'
import { formatSeconds } from '../../../shared/config/quantities.ts'

export type RequestHeaders = Record<string, string>

export interface HttpRequest {
  method: 'GET' | 'HEAD'
  url: URL
  headers: RequestHeaders
}

/** A host's addresses. There may be none if only a proxy can resolve its name. */
export type Addresses = { address: string; family: number }[]

const silent = (): Error => new Error(`it has sent nothing for ${formatSeconds(limits.upstreamStallMs)}`)

/** Gives a connection the addresses that have been checked, so that a second answer from DNS cannot lead elsewhere. */
function lookupAmong(addresses: Addresses): LookupFunction {
  return (_, { all }, done) =>
    all ? done(null, addresses) : done(null, addresses[0]?.address ?? '', addresses[0]?.family)
}

/** The connections for one upstream, which are direct or through the proxy that the usual variables name. */
export class Connections {
  readonly #agents = new Map<string, http.Agent>()
  readonly #secureContext: SecureContext | undefined

  /** `certificates` are trusted besides Node's own. */
  constructor(
    private readonly maxSockets: number,
    certificates: string | undefined,
  ) {
    if (certificates !== undefined)
      this.#secureContext = createSecureContext({ ca: [...rootCertificates, certificates] })
  }

  isProxied(url: URL): boolean {
    return getProxyForUrl(url.href) !== ''
  }

  async resolve(url: URL): Promise<Addresses> {
    const resolving = lookup(url.hostname.replace(/^\[|\]$/g, ''), { all: true })
    if (this.isProxied(url)) return (await within(resolving, limits.admissionMs).catch(() => undefined)) ?? []
    const addresses = await within(resolving, limits.upstreamStallMs)
    if (!addresses) throw new Error('the host name does not resolve')
    return addresses
  }

  /** Sends one request. Its response is destroyed when `signal` aborts, and when the server falls silent. */
  async send(
    { method, url, headers }: HttpRequest,
    signal: AbortSignal,
    addresses?: Addresses,
  ): Promise<IncomingMessage> {
    const [isTls, replied] = [url.protocol === 'https:', deferred<IncomingMessage>()]
    const options: https.RequestOptions & { secureContext?: SecureContext } = {
      method,
      headers,
      agent: this.#agentFor(url),
      secureContext: this.#secureContext,
      lookup: addresses && !this.isProxied(url) ? lookupAmong(addresses) : undefined,
    }
    const request = (isTls ? https : http).request(url, options)
    let response: IncomingMessage | undefined
    const fail = (reason: unknown): void => {
      replied.reject(reason)
      ;(response ?? request).destroy(reason as Error)
    }
    request.on('error', replied.reject).on('response', (message) => {
      // The reader of the body sees the error, and there may be none.
      replied.resolve((response = message.on('error', () => undefined)))
      message.setTimeout(limits.upstreamStallMs, () => fail(silent()))
    })
    // The proxy agent would pass a refused tunnel on as the server's own reply, although it has not come over TLS.
    request.on('proxyConnect', ({ statusCode }: { statusCode?: number }) => {
      if (isTls && statusCode !== 200)
        fail(new Error(`the proxy refuses to connect to it, with the status ${String(statusCode)}`))
    })
    request.on('close', onAbort(signal, fail)).end()
    const message = await within(replied.promise, limits.upstreamStallMs)
    if (message) return message
    fail(silent())
    throw silent()
  }

  close(): void {
    for (const agent of this.#agents.values()) agent.destroy()
  }

  #agentFor(url: URL): http.Agent {
    const [proxy, isTls] = [getProxyForUrl(url.href), url.protocol === 'https:']
    // `timeout` closes idle connections, of which a redirect to many hosts would otherwise leave many.
    const options = { keepAlive: true, maxSockets: this.maxSockets, timeout: limits.upstreamStallMs }
    const create = (): http.Agent => {
      if (proxy === '') return isTls ? new https.Agent(options) : new http.Agent(options)
      return isTls ? new HttpsProxyAgent(proxy, { keepAlive: true }) : new HttpProxyAgent(proxy)
    }
    const agent = this.#agents.get(url.protocol + proxy) ?? create()
    this.#agents.set(url.protocol + proxy, agent)
    return agent
  }
}

/** Drops a response's body. A short one is read, so that its connection can be used again. */
export function discard(message: IncomingMessage): void {
  if (message.complete || Number(message.headers['content-length']) <= limits.httpReadBytes) message.resume()
  else message.destroy()
}
