import { once } from 'node:events'
import { chmod, lstat, mkdir, rm } from 'node:fs/promises'
import { connect, createServer, type Socket } from 'node:net'
import { dirname } from 'node:path'
import { within } from '../../../shared/async/waiting.ts'
import { causeOf, ignoreAbsent, PeercacheError, systemCode } from '../../../shared/base/errors.ts'
import { limits } from '../../../shared/base/limits.ts'
import { handleRequest, type LocalService } from './request-handler.ts'

/** How long clients get to read that the agent is stopping. */
const shutdownGraceMs = 500

/** Removes a socket that a dead agent left behind. Throws if the path is a live socket or another kind of file. */
async function clearStale(path: string): Promise<void> {
  const stats = await lstat(path).catch(ignoreAbsent)
  if (!stats) return
  if (!stats.isSocket()) throw new Error('something that is not a socket is there')
  const probe = connect(path)
  try {
    await once(probe, 'connect')
  } catch (error) {
    if (systemCode(error) !== 'ECONNREFUSED') throw error
    await rm(path)
    return
  } finally {
    probe.destroy()
  }
  throw new Error('another process is listening there')
}

/** Listens on the agent's socket, which its owner and group may use. */
export async function serveSocket(path: string, service: LocalService): Promise<{ close: () => Promise<void> }> {
  const stopping = new AbortController()
  const sockets = new Set<Socket>()
  const server = createServer((socket) => {
    sockets.add(socket.once('close', () => sockets.delete(socket)))
    void handleRequest(socket, service, stopping.signal)
  })
  server.maxConnections = limits.localClients
  try {
    await mkdir(dirname(path), { recursive: true })
    await clearStale(path)
    await once(server.listen({ path, backlog: limits.localClients }), 'listening')
    await chmod(path, 0o660)
  } catch (error) {
    server.close()
    throw new PeercacheError('failed', `cannot listen on ${path}: ${causeOf(error)}; choose another --socket`)
  }
  // Running out of descriptors rejects one client, and must not crash the agent.
  server.on('error', () => undefined)
  return {
    close: async () => {
      const closed = new Promise((resolve) => server.close(resolve))
      stopping.abort()
      await within(closed, shutdownGraceMs)
      for (const socket of sockets) socket.destroy()
    },
  }
}
