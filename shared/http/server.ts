/**
 * The daemons' HTTP/1.1 server. It takes the place of `node:http`, whose streams for each request cost as much CPU as
 * reading, checking and sending a blob of 64 KB.
 */
import { lookup } from 'node:dns/promises'
import { once } from 'node:events'
import { type AddressInfo, createServer } from 'node:net'
import { causeOf, PeercacheError } from '../base/errors.ts'
import { limits } from '../base/limits.ts'
import { type Address, formatAddress, isLoopback } from '../config/address.ts'
import { HttpConnection, tickMs } from './connection.ts'
import type { Handler } from './exchange.ts'
import type { Guard } from './guard.ts'

export interface HttpListener {
  address: Address
  close: () => Promise<void>
}

/** Starts an HTTP listener. `guardFor` chooses its guard, and is told whether the address is a loopback address. */
export async function serveHttp(
  address: Address,
  guardFor: (isLocal: boolean) => Guard,
  handler: Handler,
): Promise<HttpListener> {
  const [server, connections] = [createServer({ noDelay: true }), new Set<HttpConnection>()]
  server.maxConnections = limits.httpClients
  try {
    const found = await lookup(address.host, { all: true })
    const host = (found.find(({ family }) => family === 4) ?? found[0])?.address ?? address.host
    const guard = guardFor(isLoopback(host))
    const guarded: Handler = (exchange) => {
      guard(exchange.request)
      return handler(exchange)
    }
    server.on('connection', (socket) => {
      const connection = new HttpConnection(socket, guarded)
      connections.add(connection)
      socket.on('close', () => connections.delete(connection))
    })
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
  const timer = setInterval(() => connections.forEach((connection) => connection.tick()), tickMs).unref()
  return {
    address: { host: address.host, port: (server.address() as AddressInfo).port },
    close: async () => {
      const closed = new Promise((resolve) => server.close(resolve))
      clearInterval(timer)
      for (const { socket } of connections) socket.destroy()
      await closed
    },
  }
}
