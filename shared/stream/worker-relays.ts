import { createRequire } from 'node:module'
import type { Socket } from 'node:net'
import { availableParallelism } from 'node:os'
import { Worker } from 'node:worker_threads'
import { type Deferred, deferred } from '../async/waiting.ts'
import { ownCopyOf } from '../base/buffers.ts'
import { systemError } from '../base/errors.ts'
import { limits } from '../base/limits.ts'
import type { Libc } from '../io/libc.ts'
import type { StreamEnd } from './receiver.ts'
import type { RelayCommand, RelayEvent } from './relay-worker.ts'
import type { RelayHandle, RelayJob } from './streams.ts'
import type { LaneTicket } from './tls.ts'

/** A connection that names a stream's ticket, before its handshake. `hello` is what has been read from it. */
export interface Arrival {
  tcp: Socket
  hello: Buffer
}

/** Issues a ticket. `arrival` rejects if nobody connects in time, or if the signal aborts first. */
export type Expect = (signal: AbortSignal) => { ticket: LaneTicket; arrival: Promise<Arrival> }

const F_DUPFD_CLOEXEC = 1030

class RelayThread {
  /** The listener of each relay that is open or has not settled yet. `undefined` says that the thread has ended. */
  readonly listeners = new Map<number, (event: RelayEvent | undefined) => void>()
  hasEnded = false
  readonly #worker = new Worker(createRequire(import.meta.url).resolve('#relay-worker'), {
    execArgv: [],
    resourceLimits: { maxYoungGenerationSizeMb: 2 },
  })
  readonly #idleTimer = setTimeout(() => this.#endIfIdle(), limits.idleWorkerMs).unref()

  constructor(private readonly isKept: boolean) {
    this.#worker.on('message', ([id, event]: [number, RelayEvent]) => this.listeners.get(id)?.(event))
    this.#worker.on('error', () => undefined)
    this.#worker.on('exit', () => {
      this.hasEnded = true
      for (const listener of this.listeners.values()) listener(undefined)
    })
    this.#worker.unref()
  }

  post(id: number, command: RelayCommand): void {
    this.#worker.postMessage([id, command])
  }

  forget(id: number): void {
    this.listeners.delete(id)
    this.#idleTimer.refresh()
  }

  #endIfIdle(): void {
    if (this.isKept || this.listeners.size > 0) return
    this.hasEnded = true
    void this.#worker.terminate()
  }
}

/**
 * Runs relays in worker threads, which start on demand and, apart from the first, end when idle. Node cannot move a
 * socket between threads, so the main thread accepts a connection and hands the worker a duplicate of its descriptor,
 * before TLS begins.
 */
export class WorkerRelays {
  #threads: RelayThread[] = []
  #lastId = 0

  constructor(
    private readonly libc: Pick<Libc, 'fcntl'>,
    private readonly expect: Expect,
  ) {}

  /** Returns the least busy thread. It starts one if all are busy and the host has the cores, and throws if it cannot. */
  thread(): RelayThread {
    this.#threads = this.#threads
      .filter(({ hasEnded }) => !hasEnded)
      .sort((one, other) => one.listeners.size - other.listeners.size)
    let [thread] = this.#threads
    if (
      !thread ||
      (thread.listeners.size > 0 && this.#threads.length < Math.min(limits.workers, availableParallelism()))
    )
      this.#threads.push((thread = new RelayThread(!thread)))
    return thread
  }

  open({ list, file, isComplete, onReport }: RelayJob): RelayHandle {
    const [thread, id, closing] = [this.thread(), ++this.#lastId, new AbortController()]
    const pending: { received?: Deferred<StreamEnd>; sent?: Deferred<void> } = {}
    const onEvent = (event: RelayEvent | undefined): void => {
      if (event?.kind === 'report') {
        onReport(event.report)
        return
      }
      if (event?.kind !== 'sent') {
        if (event?.kind === 'failed') pending.received?.reject(systemError(event.failure))
        else pending.received?.resolve(event?.end ?? 'lost')
        delete pending.received
      }
      if (!event || event.kind === 'sent') {
        pending.sent?.resolve()
        delete pending.sent
      }
      forgetIfSettled()
    }
    const forgetIfSettled = (): void => {
      if (closing.signal.aborted && !pending.received && !pending.sent) thread.forget(id)
    }
    const isOver = (): boolean => closing.signal.aborted || thread.hasEnded
    thread.listeners.set(id, onEvent)
    thread.post(id, { kind: 'open', entries: ownCopyOf(list.entries()), fd: file.fd, isComplete })
    return {
      receive: (host, ticket) => {
        if (isOver()) return Promise.resolve('lost')
        thread.post(id, { kind: 'receive', host, ticket: { ...ticket, key: ownCopyOf(ticket.key) } })
        return (pending.received = deferred()).promise
      },
      stopReceiving: () => thread.post(id, { kind: 'stopReceiving' }),
      offer: () => {
        const { ticket, arrival } = this.expect(closing.signal)
        const handOver = ({ tcp, hello }: Arrival): Promise<void> | undefined => {
          try {
            if (isOver()) return undefined
            thread.post(id, { kind: 'send', socketFd: this.#duplicate(tcp), hello: ownCopyOf(hello), key: ticket.key })
            return (pending.sent = deferred()).promise
          } finally {
            tcp.destroy()
          }
        }
        return { ticket, sent: arrival.then(handOver).catch(() => undefined) }
      },
      close: () => {
        closing.abort()
        thread.post(id, { kind: 'close' })
        forgetIfSettled()
      },
    }
  }

  #duplicate(tcp: Socket): number {
    // Node has no public way to a socket's descriptor. Without one, the call fails, and the receiver asks for blocks.
    const fd = (tcp as Socket & { _handle?: { fd?: number } | null })._handle?.fd ?? -1
    return this.libc.fcntl(fd, F_DUPFD_CLOEXEC, 0)
  }
}
