import { createRequire } from 'node:module'
import type { Socket } from 'node:net'
import { availableParallelism } from 'node:os'
import { Worker } from 'node:worker_threads'
import { ownCopyOf } from '../base/buffers.ts'
import { limits } from '../base/limits.ts'
import type { Libc } from '../io/libc.ts'
import type { AcceptedSocket, RelayCommand, RelayEvent } from './relay-worker.ts'
import type { LaneTicket } from './tls.ts'

/** A connection that names a stream's ticket, before its handshake. `hello` is what has been read from it. */
export interface Arrival {
  tcp: Socket
  hello: Buffer
}

/** Issues a ticket. `arrival` rejects if nobody connects in time, or if the signal aborts first. */
export type Expect = (signal: AbortSignal) => { ticket: LaneTicket; arrival: Promise<Arrival> }

/** `undefined` says that the thread has ended. */
type Listener = (event: RelayEvent | undefined) => void

/** One relay's or bundle stream's use of a thread. */
export interface ThreadJob {
  hasThreadEnded: () => boolean
  post: (command: RelayCommand) => void
  /** Call it once the job has ended and has settled. */
  forget: () => void
}

/**
 * How much of a thread each kind of job is taken to need. An ingest comes no faster than the tracker reads and hashes it, so
 * starting a thread for each would cost more CPU than it saves, and would hold up the whole chain meanwhile.
 */
const jobLoads = { blob: 1, bundle: 1, ingest: 1 / 4 }

type JobKind = keyof typeof jobLoads

const F_DUPFD_CLOEXEC = 1030

class RelayThread {
  /** By id. */
  readonly jobs = new Map<number, { kind: JobKind; listener: Listener }>()
  hasEnded = false
  readonly #worker = new Worker(createRequire(import.meta.url).resolve('#relay-worker'), {
    execArgv: [],
    resourceLimits: { maxYoungGenerationSizeMb: 2 },
  })
  readonly #idleTimer = setTimeout(() => this.#endIfIdle(), limits.idleWorkerMs).unref()

  constructor(private readonly isKept: boolean) {
    this.#worker.on('message', ([id, event]: [number, RelayEvent]) => this.jobs.get(id)?.listener(event))
    this.#worker.on('error', () => undefined)
    this.#worker.on('exit', () => {
      this.hasEnded = true
      for (const { listener } of this.jobs.values()) listener(undefined)
    })
    this.#worker.unref()
  }

  /** From 1 up, the thread counts as busy. */
  get load(): number {
    return [...this.jobs.values()].reduce((sum, { kind }) => sum + jobLoads[kind], 0)
  }

  get hasBundle(): boolean {
    return [...this.jobs.values()].some(({ kind }) => kind === 'bundle')
  }

  post(id: number, command: RelayCommand): void {
    this.#worker.postMessage([id, command])
  }

  forget(id: number): void {
    this.jobs.delete(id)
    this.#idleTimer.refresh()
  }

  #endIfIdle(): void {
    if (this.isKept || this.jobs.size > 0) return
    this.hasEnded = true
    void this.#worker.terminate()
  }
}

/**
 * The worker threads that run streams. They start on demand and, apart from the first, end when idle. Node cannot move a
 * socket between threads, so the main thread accepts a connection and hands the worker a duplicate of its descriptor,
 * before TLS begins.
 */
export class RelayThreads {
  #threads: RelayThread[] = []
  #lastId = 0

  constructor(
    private readonly libc: Pick<Libc, 'fcntl'>,
    private readonly expect: Expect,
  ) {}

  warmUp(): void {
    this.#leastBusy(0)
  }

  /** Gives a job a thread, and throws if it cannot. */
  start(kind: JobKind, listener: Listener): ThreadJob {
    const hasBundle = kind === 'bundle' || this.#threads.some((one) => one.hasBundle)
    // A bundle's files keep a further core busy, because the main thread and a checkout's client work on each of them.
    const [thread, id] = [this.#leastBusy(hasBundle ? 1 : 0), ++this.#lastId]
    thread.jobs.set(id, { kind, listener })
    return {
      hasThreadEnded: () => thread.hasEnded,
      post: (command) => thread.post(id, command),
      forget: () => thread.forget(id),
    }
  }

  /**
   * Issues a ticket. If its holder connects before the signal aborts, `send` must post the socket to the job's thread.
   * `sent` resolves when `send` has, or when nobody has connected.
   */
  offer(
    job: ThreadJob,
    signal: AbortSignal,
    send: (socket: AcceptedSocket) => Promise<void>,
  ): { ticket: LaneTicket; sent: Promise<void> } {
    const { ticket, arrival } = this.expect(signal)
    const handOver = ({ tcp, hello }: Arrival): Promise<void> | undefined => {
      try {
        if (signal.aborted || job.hasThreadEnded()) return undefined
        return send({ fd: this.#duplicate(tcp), hello: ownCopyOf(hello), key: ticket.key })
      } finally {
        tcp.destroy()
      }
    }
    return { ticket, sent: arrival.then(handOver).catch(() => undefined) }
  }

  /** Returns the least busy thread. It starts one if all are busy and the host has the cores. */
  #leastBusy(takenCores: number): RelayThread {
    this.#threads = this.#threads.filter(({ hasEnded }) => !hasEnded).sort((one, other) => one.load - other.load)
    let [thread] = this.#threads
    const most = Math.min(limits.workers, availableParallelism() - takenCores)
    if (!thread || (thread.load >= 1 && this.#threads.length < most))
      this.#threads.push((thread = new RelayThread(!thread)))
    return thread
  }

  #duplicate(tcp: Socket): number {
    // Node has no public way to a socket's descriptor. Without one, the call fails, and the receiver asks for blocks.
    const fd = (tcp as Socket & { _handle?: { fd?: number } | null })._handle?.fd ?? -1
    return this.libc.fcntl(fd, F_DUPFD_CLOEXEC, 0)
  }
}
