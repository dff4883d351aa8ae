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
  /** The path as the client sent it, not decoded and without the query. */
  path: string
  query: string
}

/** Answers a request, or throws. Any error other than an `HttpError` becomes a 500 response. */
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

/** Throws a 405 error unless the request uses one of the methods. */
export function allow({ method }: Exchange, ...methods: string[]): void {
  if (!methods.includes(method)) throw new HttpError(405, `use ${methods.join(', ')}`, { allow: methods.join(', ') })
}

function refuse(response: ServerResponse, error: unknown): void {
  // Once the headers are sent, closing the connection is the only way to signal that the body is incomplete.
  if (response.headersSent) return void response.destroy()
  const { status, headers } = error instanceof HttpError ? error : { status: 500, headers: {} }
  send(response, status, `${printable(causeOf(error))}\n`, undefined, headers)
}

/** Starts an HTTP listener. `guardFor` chooses its guard, and is told whether the address is a loopback address. */
export async function serveHttp(
  address: Address,
  guardFor: (isLocal: boolean) => Guard,
  handler: Handler,
): Promise<HttpListener> {
  const server = createServer({
    // A body has no overall time limit. The code that reads it enforces a deadline on progress.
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
        const { url = '' } = request
        const mark = url.indexOf('?')
        const path = mark < 0 ? url : url.slice(0, mark)
        const query = url.slice(path.length + 1)
        handler({ request, response, method: request.method ?? '', path, query })?.catch((error: unknown) =>
          refuse(response, error),
        )
      } catch (error) {
        refuse(response, error)
      }
    }
    // With a 'checkContinue' listener, Node leaves "100 Continue" to the handler, which sends it when it wants the
    // body.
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
