import { within } from '../../shared/async/waiting.ts'
import { limits } from '../../shared/base/limits.ts'
import type { BlockList, BlockRange } from '../../shared/model/block-list.ts'
import type { StreamEnd } from '../../shared/stream/receiver.ts'
import type { RelayReport } from '../../shared/stream/relay.ts'
import type { OfferedStream, RelayHandle, Streams } from '../../shared/stream/streams.ts'
import type { LaneTicket } from '../../shared/stream/tls.ts'
import type { Counters } from '../base/counters.ts'
import type { PartialFile } from '../cache/partial-file.ts'

interface IngestStreamJob {
  list: BlockList
  file: PartialFile
  /** The file has the blocks before this one. */
  first: number
  /** Called with blocks that have been verified and written. */
  onStored: (run: BlockRange) => void
}

/** One stream of an ingest, which this agent receives and may forward to one other. */
export class IngestStream {
  readonly #relay: RelayHandle
  #end: number
  #isBroken = false
  #receiving: Promise<unknown> | undefined
  #sending: Promise<void> | undefined

  constructor(
    streams: Streams,
    private readonly counters: Pick<Counters, 'sent'>,
    private readonly job: IngestStreamJob,
  ) {
    const onReport = (report: RelayReport): void => this.#onReport(report)
    this.#end = job.first
    this.#relay = streams.openRelay({
      list: job.list,
      file: job.file.handle,
      present: job.first,
      isIngest: true,
      onReport,
    })
  }

  /** Call it with all that is appended to the list. */
  extend(entries: Uint8Array, isLast: boolean): void {
    this.#relay.extend(entries, isLast)
  }

  receive(host: string, ticket: LaneTicket): Promise<StreamEnd> {
    const receiving = this.#isBroken ? Promise.resolve('lost' as const) : this.#relay.receive(host, ticket)
    this.#receiving = receiving.catch(() => undefined)
    return receiving
  }

  /** The tracker asks again only if it has found the earlier receiver gone, so that one's stream is ended. */
  async offer(first: number): Promise<OfferedStream | undefined> {
    if (this.#sending) {
      this.#relay.stopSending()
      await within(this.#sending, limits.streamOfferMs / 2)
    }
    if (this.#sending || this.#isBroken) return undefined
    const { ticket, sent } = this.#relay.offer(first)
    this.#sending = sent.then(() => (this.#sending = undefined))
    return { ticket, sent, close: () => this.#relay.close() }
  }

  /** Resolves once nothing more will be written to the file. Unless it has all arrived, the next agent's stream ends too. */
  async stopReceiving(): Promise<void> {
    this.#isBroken = true
    this.#relay.stopReceiving()
    await this.#receiving
  }

  /** Resolves once the file is no longer in use. Unless `isUrgent`, the next agent first gets the rest of its stream. */
  async close({ isUrgent }: { isUrgent: boolean }): Promise<void> {
    await this.stopReceiving()
    if (!isUrgent) await this.#sending
    this.#relay.close()
    await this.#sending
  }

  #onReport({ crcs, sentBytes }: RelayReport): void {
    const { list, file, onStored } = this.job
    this.counters.sent += sentBytes
    if (crcs.length === 0) return
    const run = file.noteRelayed(list, this.#end, crcs)
    this.#end = run.end
    onStored(run)
  }
}
