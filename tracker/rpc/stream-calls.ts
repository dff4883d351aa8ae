import { deadline } from '../../shared/async/waiting.ts'
import { releaseBuffer } from '../../shared/base/buffers.ts'
import { limits } from '../../shared/base/limits.ts'
import type { BlockList, BlockRange } from '../../shared/model/block-list.ts'
import { type Digest, digestFromBytes } from '../../shared/model/ids.ts'
import type { Handlers } from '../../shared/rpc/connection.ts'
import type { Member } from '../../shared/rpc/network.ts'
import type { Segment } from '../../shared/stream/format.ts'
import type { StreamWriter } from '../../shared/stream/writer.ts'
import { malformed } from '../../shared/wire/codec.ts'
import type { TrackerDeps, TrackerStream } from './context.ts'
import { sendStream } from './send-stream.ts'

type Deps = Pick<TrackerDeps, 'catalog' | 'chains' | 'holders' | 'network' | 'registry' | 'streaming'>

/** A stream's run is what its link takes in this time. */
const runMs = 200

/** The call by which an agent gets a stream of a blob, from another agent or from this tracker. */
export function streamCalls(
  { catalog, chains, holders, network, registry, streaming }: Deps,
  member: Member,
): Handlers {
  /** Reads the next run while it writes the current one, and tells `onWriting` of each run's first block. */
  async function writeBlob(
    writer: StreamWriter,
    digest: Digest,
    list: BlockList,
    start: number,
    onWriting: (first: number) => void,
  ): Promise<void> {
    const read = (first: number): { run: BlockRange; segments: Promise<Segment[]> } | undefined => {
      if (first === list.count) return undefined
      if (!holders.mayStream(member.id, digest)) throw new Error('the swarm asks for blocks')
      const { linkBytesPerMs } = writer
      // Runs start short, because the link seems fast until TCP's buffer has filled.
      const maxBytes = Math.min(
        limits.runBytes / 2,
        linkBytesPerMs * runMs,
        list.bytesIn({ first: start, end: first }) / 8,
      )
      const run = { first, end: list.runEnd({ first, end: list.count }, maxBytes) }
      holders.noteSent(member.id, digest, run)
      const segments = catalog.readRun(digest, list, run, linkBytesPerMs)
      segments.catch(() => undefined)
      return { run, segments }
    }
    for (let next = read(start); next;) {
      const [{ run }, segments] = [next, await next.segments]
      next = read(run.end)
      onWriting(run.first)
      registry.sentBytes.byTracker += list.bytesIn(run)
      for (const segment of segments) await writer.write(segment)
      for (const { bytes } of segments) releaseBuffer(bytes)
    }
  }

  /**
   * Resets the stream as soon as the swarm turns to asking for blocks, so that nobody in the chain waits for what a slow
   * link has queued.
   */
  async function writeUntilMesh(writer: StreamWriter, digest: Digest, list: BlockList, start: number): Promise<void> {
    const timer = setInterval(() => {
      if (!holders.mayStream(member.id, digest)) writer.reset()
    }, limits.streamTickMs)
    let writing = start
    try {
      await writeBlob(writer, digest, list, start, (first) => (writing = first))
    } catch (error) {
      // Some of what was written before this run was still in TCP's buffer.
      holders.forgetSent(member.id, digest, list.indexAt(list.offset(writing) - limits.maxBlockBytes))
      throw error
    } finally {
      clearInterval(timer)
    }
  }

  return {
    joinChain: async (request) => {
      const digest = digestFromBytes(request.digest)
      const list = await catalog.blockList(digest)
      const [{ streams }, { first }] = [network, request]
      if (first > 0 && first >= list.count) throw malformed('no such block')
      const place = chains.join(
        member.id,
        digest,
        list.count,
        Boolean(streams) && streaming.size < limits.trackerStreams,
      )
      if (place?.sender) {
        const { sender, probe } = place
        const offered = await registry
          .get(sender.id)
          ?.member.connection.call(
            'offerStream',
            { digest: request.digest, first },
            { signal: deadline(limits.streamOfferMs) },
          )
          .catch(() => undefined)
        const streamBytesPerMs = [...streaming].find(({ subject }) => subject === digest)?.writer?.mostBytesPerMs
        if (offered?.ticket && offered.first === first)
          return { ticket: offered.ticket, first, sender, probe, streamBytesPerMs }
      } else if (place && streams) {
        const { ticket, accept } = streams.offer()
        const stream: TrackerStream = { subject: digest }
        streaming.add(stream)
        const write = (writer: StreamWriter): Promise<void> =>
          writeUntilMesh((stream.writer = writer), digest, list, first)
        void sendStream(accept, member.connection.closed, write).then(() => streaming.delete(stream))
        return { ticket, first }
      }
      chains.leave(member.id, digest)
      return {}
    },
  }
}
