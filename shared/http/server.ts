import { lookup } from 'node:dns/promises'
import { once } from 'node:events'
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http'
import type { AddressInfo } from 'node:net'
import { causeOf, PeercacheError } from '../base/errors.ts'
import { limits } from '../base/limits.ts'
import { printable } from '../base/text.ts'
import { type Address, formatAddress, isLoopback } from '../config/address.ts'
import { type Guard, HttpError } from './guard.ts'

export interface Exchange {
  request: IncomingMessage
  response: ServerResponse
  method: string
  /** As it was sent, without the query. */
  path: string
  query: string
}

/** It answers, or throws. Whatever it throws but an `HttpError` is a 500. */
export type Handler = (exchange: Exchange) => Promise<void> | undefined

export interface HttpListener {
  address: Address
  close: () => Promise<void>
}

export function send(
  response: ServerResponse,
  status: number,
  body: string | Buffer = '',
  type = 'text/plain',
  headers = {},
): undefined {
  response.writeHead(status, {
    'content-type': type,
    'content-length': Buffer.byteLength(body),
    'x-content-type-options': 'nosniff',
    ...headers,
  })
  response.end(body)
}

export function allow({ method }: Exchange, ...methods: string[]): void {
  if (!methods.includes(method)) throw new HttpError(405, `use ${methods.join(', ')}`, { allow: methods.join(', ') })
}

function refuse(response: ServerResponse, error: unknown): void {
  // All that can still be said is that the body is not whole.
  if (response.headersSent) return void response.destroy()
  const { status, headers } = error instanceof HttpError ? error : { status: 500, headers: {} }
  send(response, status, `${printable(causeOf(error))}\n`, undefined, headers)
}

/** `guardFor` is told whether the address is one that only this host can reach. */
export async function serveHttp(
  address: Address,
  guardFor: (isLocal: boolean) => Guard,
  handler: Handler,
): Promise<HttpListener> {
  const server = createServer({
    // A body may take as long as it keeps moving, which its reader sees to.
    requestTimeout: 0,
    headersTimeout: limits.admissionMs,
    connectionsCheckingInterval: limits.admissionMs / 2,
    keepAliveTimeout: limits.idleConnectionMs,
  })
  server.maxConnections = limits.httpClients
  server.timeout = limits.idleConnectionMs
  try {
    const found = await lookup(address.host, { all: true })
    const host = (found.find(({ family }) => family === 4) ?? found[0])?.address ?? address.host
    const guard = guardFor(isLoopback(host))
    const serve = (request: IncomingMessage, response: ServerResponse): void => {
      try {
        guard(request.headers)
        const [path = '', query = ''] = (request.url ?? '').split(/\?(.*)/s)
        handler({ request, response, method: request.method ?? '', path, query })?.catch((error: unknown) =>
          refuse(response, error),
        )
      } catch (error) {
        refuse(response, error)
      }
    }
    // With a listener for it, "100 Continue" is sent only when the body is asked for.
    server.on('request', serve).on('checkContinue', serve)
    await once(server.listen({ host, port: address.port, backlog: limits.httpClients }), 'listening')
  } catch (error) {
    if (error instanceof PeercacheError) throw error
    throw new PeercacheError(
      'failed',
      `cannot listen on ${formatAddress(address)}: ${causeOf(error)}; choose another --http`,
    )
  }
  // Running out of descriptors turns one client away, and must not end the daemon.
  server.on('error', () => undefined)
  return {
    address: { host: address.host, port: (server.address() as AddressInfo).port },
    close: async () => {
      const closed = new Promise((resolve) => server.close(resolve))
      server.closeAllConnections()
      await closed
    },
  }
}
