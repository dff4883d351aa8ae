import { deadline } from '../../shared/async/waiting.ts'
import { releaseBuffer } from '../../shared/base/buffers.ts'
import { limits } from '../../shared/base/limits.ts'
import type { BlockRange } from '../../shared/model/block-list.ts'
import type { Handlers, ReplyInit } from '../../shared/rpc/connection.ts'
import type { Member } from '../../shared/rpc/network.ts'
import type { Segment } from '../../shared/stream/format.ts'
import type { StreamWriter } from '../../shared/stream/writer.ts'
import { type IngestInfo, malformed, required } from '../../shared/wire/codec.ts'
import type { Ingest } from '../base/ingests.ts'
import { IngestChains } from '../swarm/ingest-chains.ts'
import type { TrackerDeps, TrackerStream } from './context.ts'
import { sendStream } from './send-stream.ts'

type Deps = Pick<TrackerDeps, 'holders' | 'ingests' | 'network' | 'pacer' | 'registry' | 'streaming'>

const chainsByIngest = new WeakMap<Ingest, IngestChains>()

export function describeIngest(ingest: Ingest | undefined): IngestInfo | undefined {
  return ingest && { id: ingest.id, size: ingest.source.size, awaitsDigest: ingest.source.awaitsDigest }
}

/** The calls by which an agent fetches a file that the tracker is still reading. */
export function ingestCalls({ holders, ingests, network, pacer, registry, streaming }: Deps, member: Member): Handlers {
  const { closed } = member.connection

  /** Reads the next run while it writes the current one, so that the link is never idle. */
  async function writeIngest(
    writer: StreamWriter,
    ingest: Ingest,
    start: number,
    noteSent: (end: number) => void,
  ): Promise<void> {
    const { changed, list, source } = ingest
    const read = async (first: number): Promise<{ run: BlockRange; segments: Segment[] } | undefined> => {
      while (first === list.count && !ingest.outcome) await changed.wait(closed)
      if (ingest.outcome === 'failed') throw new Error('the ingest has failed')
      if (first === list.count) return undefined
      // Runs start short, so that the first block leaves at once.
      const maxBytes = Math.min(limits.runBytes / 2, list.bytesIn({ first: start, end: first }))
      const run = { first, end: list.runEnd({ first, end: list.count }, maxBytes) }
      return { run, segments: await source.readRun(list, run) }
    }
    for (let next = await read(start); next;) {
      const [{ run, segments }, reading] = [next, read(next.run.end)]
      reading.catch(() => undefined)
      registry.sentBytes.byTracker += list.bytesIn(run)
      for (const segment of segments) await writer.write(segment)
      for (const { bytes } of segments) releaseBuffer(bytes)
      noteSent(run.end)
      next = await reading
    }
  }

  function offerOwnStream(ingest: Ingest, first: number): ReplyInit<'joinIngest'> | undefined {
    if (!network.streams || streaming.size >= limits.trackerStreams) return undefined
    const [{ ticket, accept }, stream] = [network.streams.offer(), {} satisfies TrackerStream]
    streaming.add(stream)
    void ingest
      .stream(first, (noteSent) => sendStream(accept, closed, (writer) => writeIngest(writer, ingest, first, noteSent)))
      .then(() => streaming.delete(stream))
    return { ticket }
  }

  async function askForStream(
    senderId: string,
    id: string,
    first: number,
  ): Promise<ReplyInit<'joinIngest'> | undefined> {
    const agent = holders.isSidelined(senderId) ? undefined : registry.get(senderId)
    const offered = await agent?.member.connection
      .call('offerIngest', { id, first }, { signal: deadline(limits.streamOfferMs) })
      .catch(() => undefined)
    return agent && offered?.ticket && { ticket: offered.ticket, sender: { id: senderId, ...agent.address } }
  }

  return {
    joinIngest: async ({ id, first, failedSender }) => {
      const [ingest, { zone }] = [ingests.get(id), registry.entryOf(member)]
      if (first > ingest.list.count) throw malformed('no such block')
      const chains = chainsByIngest.get(ingest) ?? new IngestChains()
      chainsByIngest.set(ingest, chains)
      if (chains.senderOf(member.id, zone) === failedSender) chains.leave(failedSender, zone)
      if (!chains.join(member.id, zone)) return {}
      for (let senderId; (senderId = chains.senderOf(member.id, zone)) !== undefined;) {
        const reply = senderId === null ? offerOwnStream(ingest, first) : await askForStream(senderId, id, first)
        if (reply) return reply
        chains.leave(senderId ?? member.id, zone)
      }
      return {}
    },

    ingestList: async ({ id, first }) => {
      const { changed, list } = ingests.get(id)
      if (first >= list.count) await changed.wait(closed, limits.pollMs)
      return { blocks: list.entries(first, limits.blockListPage) }
    },

    ingestBlock: async ({ id, first }, context) => {
      const { list, source } = ingests.get(id)
      if (first >= list.count) throw malformed('no such block')
      const attach = await pacer.acquire(member.id, context)
      const { bytes, zstd } = required((await source.readRun(list, { first, end: first + 1 }))[0], 'block')
      registry.sentBytes.byTracker += list.length(first)
      attach(bytes)
      return { zstd }
    },
  }
}
