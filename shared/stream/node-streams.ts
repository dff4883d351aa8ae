import { deadline, eitherSignal, onAbort } from '../async/waiting.ts'
import { limits } from '../base/limits.ts'
import type { Libc } from '../io/libc.ts'
import { type AcceptStream, acceptStream, streamDialler } from './sockets.ts'
import { openLocalRelay, type RelayHandle, type RelayJob, type Streams } from './streams.ts'
import type { LaneTicket } from './tls.ts'
import { type Expect, WorkerRelays } from './worker-relays.ts'

/** Streams over real sockets. Relays run in worker threads if `libc` is given, and otherwise on the main thread. */
export class NodeStreams implements Streams {
  readonly #workers: WorkerRelays | undefined

  constructor(
    private readonly expect: Expect,
    libc: Libc | undefined,
    private readonly closed: AbortSignal,
  ) {
    this.#workers = libc && new WorkerRelays(libc, expect)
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
      this.#inWorker((workers) => workers.open(job)) ??
      openLocalRelay(job, { offer: () => this.offer(), dialler: streamDialler })
    const unlisten = onAbort(this.closed, () => relay.close())
    return {
      ...relay,
      close: () => {
        unlisten()
        relay.close()
      },
    }
  }

  warmUp(): void {
    this.#inWorker((workers) => workers.thread())
  }

  /** Returns `undefined` if there are no worker threads, or the system refuses another. */
  #inWorker<T>(use: (workers: WorkerRelays) => T): T | undefined {
    try {
      return this.#workers && use(this.#workers)
    } catch {
      return undefined
    }
  }
}
