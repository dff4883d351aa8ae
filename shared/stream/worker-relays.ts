/** The main thread's side of the relays and bundle streams that run in relay-worker.ts. */
import { type Deferred, deferred } from '../async/waiting.ts'
import { ownCopyOf } from '../base/buffers.ts'
import { systemError } from '../base/errors.ts'
import type { Written } from '../model/incoming-block.ts'
import type { SentRange } from './bundle-sender.ts'
import type { StreamEnd } from './receiver.ts'
import type { RelayThreads } from './relay-threads.ts'
import type { RelayEvent } from './relay-worker.ts'
import type { BundleReceiverHandle, OfferedStream, RelayHandle, RelayJob } from './streams.ts'
import type { LaneTicket } from './tls.ts'

/** A ticket's key may be a slice of a long buffer, all of which would be copied to the thread. */
const withOwnKey = (ticket: LaneTicket): LaneTicket => ({ ...ticket, key: ownCopyOf(ticket.key) })

export function openWorkerRelay(
  threads: RelayThreads,
  { list, file, present, isIngest, onReport }: RelayJob,
): RelayHandle {
  const closing = new AbortController()
  const pending: { received?: Deferred<StreamEnd>; sent?: Deferred<void> } = {}
  const onEvent = (event: RelayEvent | undefined): void => {
    if (event?.kind === 'report') {
      onReport(event.report)
      return
    }
    if (event?.kind !== 'sent') {
      if (event?.kind === 'failed') pending.received?.reject(systemError(event.failure))
      else pending.received?.resolve(event?.kind === 'received' ? event.end : 'lost')
      delete pending.received
    }
    if (!event || event.kind === 'sent') {
      pending.sent?.resolve()
      delete pending.sent
    }
    forgetIfSettled()
  }
  const forgetIfSettled = (): void => {
    if (closing.signal.aborted && !pending.received && !pending.sent) job.forget()
  }
  const job = threads.start(isIngest ? 'ingest' : 'blob', onEvent)
  job.post({ kind: 'open', entries: ownCopyOf(list.entries()), fd: file.fd, present, isIngest })
  return {
    receive: (host, ticket) => {
      if (closing.signal.aborted || job.hasThreadEnded()) return Promise.resolve('lost')
      job.post({ kind: 'receive', host, ticket: withOwnKey(ticket) })
      return (pending.received = deferred()).promise
    },
    extend: (entries, isLast) => job.post({ kind: 'extend', entries: ownCopyOf(entries), isLast }),
    stopReceiving: () => job.post({ kind: 'stopReceiving' }),
    stopSending: () => job.post({ kind: 'stopSending' }),
    offer: (first) =>
      threads.offer(job, closing.signal, (socket) => {
        job.post({ kind: 'send', socket, first })
        return (pending.sent = deferred()).promise
      }),
    close: () => {
      closing.abort()
      job.post({ kind: 'close' })
      forgetIfSettled()
    },
  }
}

export function offerBundleInWorker(
  threads: RelayThreads,
  ranges: SentRange[],
  onSent: (bytes: number) => void,
): OfferedStream {
  const [closing, ended] = [new AbortController(), deferred()]
  const job = threads.start('bundle', (event) =>
    event?.kind === 'report' ? onSent(event.report.sentBytes) : ended.resolve(),
  )
  const { ticket, sent } = threads.offer(job, closing.signal, (socket) => {
    job.post({ kind: 'sendBundle', socket, ranges })
    return ended.promise
  })
  const close = (): void => {
    closing.abort()
    job.post({ kind: 'close' })
  }
  return { ticket, sent: sent.then(job.forget), close }
}

export function receiveBundleInWorker(threads: RelayThreads, host: string, ticket: LaneTicket): BundleReceiverHandle {
  const pending = new Map<number, Deferred<Written | undefined>>()
  let [serial, isClosed] = [0, false]
  const forgetIfSettled = (): void => {
    if (isClosed && pending.size === 0) job.forget()
  }
  const job = threads.start('bundle', (event) => {
    if (event?.kind === 'written') {
      const result = pending.get(event.serial)
      pending.delete(event.serial)
      if (event.failure === undefined) result?.resolve(event.written)
      else result?.reject(systemError(event.failure))
    } else {
      for (const result of pending.values()) result.resolve(undefined)
      pending.clear()
    }
    forgetIfSettled()
  })
  job.post({ kind: 'receiveBundle', host, ticket: withOwnKey(ticket) })
  return {
    write: (batch) => {
      if (isClosed || job.hasThreadEnded()) return Promise.resolve(undefined)
      const result = deferred<Written | undefined>()
      job.post({ kind: 'write', serial: ++serial, batch })
      pending.set(serial, result)
      return result.promise
    },
    close: () => {
      isClosed = true
      job.post({ kind: 'close' })
      forgetIfSettled()
    },
  }
}
