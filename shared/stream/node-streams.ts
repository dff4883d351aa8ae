import { deadline, eitherSignal, onAbort } from '../async/waiting.ts'
import { limits } from '../base/limits.ts'
import type { Libc } from '../io/libc.ts'
import type { SentRange } from './bundle-sender.ts'
import { type Expect, RelayThreads } from './relay-threads.ts'
import { type AcceptStream, acceptStream, streamDialler } from './sockets.ts'
import {
  type BundleReceiverHandle,
  type OfferedStream,
  openLocalRelay,
  type RelayHandle,
  type RelayJob,
  type Streams,
} from './streams.ts'
import type { LaneTicket } from './tls.ts'
import { offerBundleInWorker, openWorkerRelay, receiveBundleInWorker } from './worker-relays.ts'

/** Streams over real sockets. Relays run in worker threads if `libc` is given, and otherwise on the main thread. */
export class NodeStreams implements Streams {
  readonly #workers: RelayThreads | undefined

  constructor(
    private readonly expect: Expect,
    libc: Libc | undefined,
    private readonly closed: AbortSignal,
  ) {
    this.#workers = libc && new RelayThreads(libc, expect)
  }

  get hasThreads(): boolean {
    return this.#workers !== undefined
  }

  offer(): { ticket: LaneTicket; accept: AcceptStream } {
    const abandoned = new AbortController()
    const { ticket, arrival } = this.expect(abandoned.signal)
    const accept: AcceptStream = async (signal) => {
      const unlisten = onAbort(signal, (reason) => abandoned.abort(reason))
      try {
        const { tcp, hello } = await arrival
        return await acceptStream(tcp, hello, ticket.key, eitherSignal(abandoned.signal, deadline(limits.admissionMs)))
      } finally {
        unlisten()
      }
    }
    return { ticket, accept }
  }

  openRelay(job: RelayJob): RelayHandle {
    const relay =
      this.#inWorker((workers) => openWorkerRelay(workers, job)) ??
      openLocalRelay(job, { offer: () => this.offer(), dialler: streamDialler })
    return this.#closingWithNetwork(relay)
  }

  offerBundle(ranges: SentRange[], onSent: (bytes: number) => void): OfferedStream | undefined {
    const offered = this.#inWorker((workers) => offerBundleInWorker(workers, ranges, onSent))
    if (offered) void offered.sent.then(onAbort(this.closed, offered.close))
    return offered
  }

  receiveBundle(host: string, ticket: LaneTicket): BundleReceiverHandle | undefined {
    return this.#inWorker((workers) => this.#closingWithNetwork(receiveBundleInWorker(workers, host, ticket)))
  }

  warmUp(): void {
    this.#inWorker((workers) => workers.warmUp())
  }

  #closingWithNetwork<Handle extends { close(): void }>(handle: Handle): Handle {
    const unlisten = onAbort(this.closed, () => handle.close())
    return {
      ...handle,
      close: () => {
        unlisten()
        handle.close()
      },
    }
  }

  /** Returns `undefined` if there are no worker threads, or the system refuses another. */
  #inWorker<T>(use: (workers: RelayThreads) => T): T | undefined {
    try {
      return this.#workers && use(this.#workers)
    } catch {
      return undefined
    }
  }
}
