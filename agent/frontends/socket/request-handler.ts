import type { Socket } from 'node:net'
import { onAbort, unlessAborted } from '../../../shared/async/waiting.ts'
import { Watchdog } from '../../../shared/async/watchdog.ts'
import { PeercacheError, toFailure } from '../../../shared/base/errors.ts'
import { limits } from '../../../shared/base/limits.ts'
import { quote } from '../../../shared/base/text.ts'
import { readWithoutAllocating } from '../../../shared/io/socket-reads.ts'
import { Inbox } from '../../../shared/socket/inbox.ts'
import {
  localApiVersion,
  localHeartbeatMs,
  type Message,
  type Progress,
  type ReceivedMessage,
  sendMessage,
} from '../../../shared/socket/local-api.ts'
import type { RequestContext } from '../../base/request-context.ts'

/** A client's request context, with its message channel. Time spent waiting for the client is not a stall. */
export interface Client extends RequestContext {
  send: (message: Message, payload?: Uint8Array) => Promise<void>
  receive: () => Promise<ReceivedMessage>
}

export type OperationHandler = (args: Partial<Record<string, unknown>>, client: Client) => unknown

export interface LocalService {
  handlers: ReadonlyMap<string, OperationHandler>
  /** Returns the error to send to a client whose request has stalled. */
  explainStall: (timeoutMs: number) => PeercacheError
}

const progressMs = 100

/** Answers the one request on a connection to the agent's socket. Never rejects. */
export async function handleRequest(socket: Socket, service: LocalService, stopping: AbortSignal): Promise<void> {
  const abortController = new AbortController()
  const { signal } = abortController
  const stop = (): void =>
    abortController.abort(new PeercacheError('unreachable', 'the agent is stopping; ask again later'))
  const unlisten = onAbort(stopping, stop)
  socket.once('close', () => abortController.abort(new Error('the client left')))
  const inbox = new Inbox(socket)
  readWithoutAllocating(socket, (chunk) => inbox.feed(chunk))
  const receive = async (): Promise<ReceivedMessage> => {
    const value = await unlessAborted(inbox.next(), signal)
    if (!value) throw new PeercacheError('failed', 'the client left')
    return value
  }

  let watchdog = new Watchdog(limits.admissionMs, () => socket.destroy())
  let progress: Progress = { phase: 'waiting', doneBytes: 0, totalBytes: 0 }
  let lastSent = { progress, atMs: performance.now() }
  const sendProgress = (): void => {
    const due = progress !== lastSent.progress || performance.now() - lastSent.atMs >= localHeartbeatMs - progressMs
    if (!due || socket.writableLength > limits.maxBlockBytes * 2) return
    lastSent = { progress, atMs: performance.now() }
    sendMessage(socket, { type: 'progress', progress }).catch(() => undefined)
  }
  let ticker: NodeJS.Timeout | undefined

  let last: Message
  try {
    const request = await receive()
    if (request.type !== 'request' || request.version !== localApiVersion) {
      throw new PeercacheError('invalid', `the agent speaks version ${localApiVersion} on its socket; upgrade it`)
    }
    const { operation, timeoutMs } = request as { operation: unknown; timeoutMs: unknown }
    const handler = service.handlers.get(String(operation))
    if (!handler) throw new PeercacheError('invalid', `the agent does not know ${quote(String(operation))}; upgrade it`)
    if (typeof timeoutMs !== 'number' || !(timeoutMs > 0))
      throw new PeercacheError('invalid', 'the timeout must be above 0')
    ticker = setInterval(sendProgress, request.progress ? progressMs : localHeartbeatMs)
    watchdog.stop()
    watchdog = new Watchdog(timeoutMs, () => abortController.abort(service.explainStall(timeoutMs)))
    const client: Client = {
      signal,
      timeoutMs,
      advance: (latest) => {
        progress = latest
        watchdog.reset()
      },
      send: (message, payload) => watchdog.suspendDuring(unlessAborted(sendMessage(socket, message, payload), signal)),
      receive: () => watchdog.suspendDuring(receive()),
    }
    const work = Promise.resolve(handler({ ...request.arguments }, client))
    last = { type: 'done', result: await unlessAborted(work, signal) }
  } catch (error) {
    last = { type: 'error', failure: toFailure(error) }
  }
  abortController.abort(new Error('the request is over'))
  unlisten()
  watchdog.stop()
  clearInterval(ticker)
  // Let the client close first. Closing with unread data would reset the socket, and lose this last message.
  inbox.discard()
  socket.setTimeout(limits.admissionMs, () => socket.writableLength === 0 && socket.destroy())
  sendMessage(socket, last).catch(() => undefined)
}
