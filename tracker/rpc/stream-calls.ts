import { deadline, onAbort } from '../../shared/async/waiting.ts'
import { releaseBuffer } from '../../shared/base/buffers.ts'
import { limits } from '../../shared/base/limits.ts'
import type { BlockList } from '../../shared/model/block-list.ts'
import { type Digest, digestFromBytes } from '../../shared/model/ids.ts'
import type { Handlers } from '../../shared/rpc/connection.ts'
import type { Member } from '../../shared/rpc/network.ts'
import type { Segment } from '../../shared/stream/format.ts'
import type { AcceptStream } from '../../shared/stream/sockets.ts'
import { StreamWriter } from '../../shared/stream/writer.ts'
import type { TrackerDeps } from './context.ts'

type Deps = Pick<TrackerDeps, 'catalog' | 'chains' | 'holders' | 'network' | 'registry' | 'streaming'>

/** A stream's run is what its link takes in this time. Once a run has been read, it is promised to that receiver. */
const runMs = 200

/** The call by which an agent gets a stream of a blob, from another agent or from this tracker. */
export function streamCalls(
  { catalog, chains, holders, network, registry, streaming }: Deps,
  member: Member,
): Handlers {
  /** Reads the next run while it writes the current one. It stops early if the swarm turns to asking for blocks. */
  async function writeBlob(writer: StreamWriter, digest: Digest, list: BlockList): Promise<void> {
    let first = 0
    const readNext = (): Promise<{ segments: Segment[]; plainBytes: number }> | undefined => {
      if (first === list.count || !holders.mayStream(member.id, digest)) return undefined
      const { linkBytesPerMs } = writer
      const maxBytes = Math.min(limits.runBytes / 2, linkBytesPerMs * runMs)
      const run = { first, end: (first = list.runEnd({ first, end: list.count }, maxBytes)) }
      holders.noteSent(member.id, digest, run)
      const reading = catalog.readRun(digest, list, run, linkBytesPerMs)
      const next = reading.then((segments) => ({ segments, plainBytes: list.bytesIn(run) }))
      next.catch(() => undefined)
      return next
    }
    for (let next = readNext(); next;) {
      const { segments, plainBytes } = await next
      next = readNext()
      registry.sentBytes.byTracker += plainBytes
      for (const segment of segments) await writer.write(segment)
      for (const { bytes } of segments) releaseBuffer(bytes)
    }
  }

  async function send(accept: AcceptStream, digest: Digest, list: BlockList): Promise<void> {
    const writer = new StreamWriter(await accept(member.connection.closed))
    const unlisten = onAbort(member.connection.closed, () => writer.reset())
    // After a failure the agent asks for blocks, and so learns the cause.
    await writeBlob(writer, digest, list).then(
      () => writer.end(),
      () => writer.reset(),
    )
    unlisten()
  }

  return {
    joinChain: async (request) => {
      const digest = digestFromBytes(request.digest)
      const list = await catalog.blockList(digest)
      const { streams } = network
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
            { digest: request.digest },
            { signal: deadline(limits.streamOfferMs) },
          )
          .catch(() => undefined)
        if (offered?.ticket) return { ticket: offered.ticket, sender, probe }
      } else if (place && streams) {
        const { ticket, accept } = streams.offer()
        streaming.add(ticket)
        void send(accept, digest, list)
          .catch(() => undefined)
          .then(() => streaming.delete(ticket))
        return { ticket }
      }
      chains.leave(member.id, digest)
      return {}
    },
  }
}
