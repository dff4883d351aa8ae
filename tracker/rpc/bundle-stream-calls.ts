import { inPages, inShares } from '../../shared/async/batches.ts'
import { deadline } from '../../shared/async/waiting.ts'
import { copyInto, joinAdjacent, releaseBuffer } from '../../shared/base/buffers.ts'
import { limits } from '../../shared/base/limits.ts'
import type { EncodedBlock } from '../../shared/io/compression.ts'
import type { Block, BlockList } from '../../shared/model/block-list.ts'
import { type BundleId, bundleIdFromBytes, type Digest } from '../../shared/model/ids.ts'
import { type BlockRef, countDigests, decodeDigests } from '../../shared/rpc/block-refs.ts'
import type { Handlers } from '../../shared/rpc/connection.ts'
import type { Member } from '../../shared/rpc/network.ts'
import { headerBytes, type Segment, writeHeader } from '../../shared/stream/format.ts'
import type { StreamWriter } from '../../shared/stream/writer.ts'
import type { TrackerDeps } from './context.ts'
import { sendStream } from './send-stream.ts'

type Deps = Pick<TrackerDeps, 'catalog' | 'holders' | 'network' | 'registry' | 'replication' | 'streaming'>

interface ListedBlock extends BlockRef {
  list: BlockList
}

/** What the tracker has streamed of a bundle to one agent. Each block counts for `limits.leastFileWeight` at least. */
interface Streamed {
  bundle: BundleId
  bytes: number
  isRunning: boolean
}

const runShareOf = ({ list, index }: ListedBlock): number => (2 * list.length(index)) / limits.runBytes

/** Yields the blobs' blocks in runs, up to the first blob that the tracker lacks or that cannot be in a bundle. */
async function* runsOf(catalog: Deps['catalog'], digests: Digest[]): AsyncGenerator<ListedBlock[]> {
  for (const page of inPages(digests, limits.maxBatchIds)) {
    const [lists, blocks] = [await catalog.blockLists(page), [] as ListedBlock[]]
    const isWhole = page.every((digest, position) => {
      const list = lists[position]
      if (!list || list.size > limits.bundledFileBytes) return false
      for (let index = 0; index < list.count; index++) blocks.push({ digest, index, list })
      return true
    })
    yield* inShares(blocks, runShareOf)
    if (!isWhole) return
  }
}

/** Returns the blocks as segments. Plain ones that lie side by side in memory share one. */
function segmentsOf(blocks: readonly (Block | EncodedBlock | undefined)[]): Segment[] {
  const segments: Segment[] = []
  for (const block of blocks) {
    if (!block) throw new Error('a block is gone')
    const [last, zstd] = [segments.at(-1), 'zstd' in block && block.zstd]
    const [joined, apart] = last && !last.zstd && !zstd ? joinAdjacent([last.bytes, block.bytes]) : []
    if (last && joined && !apart) Object.assign(last, { bytes: joined, count: last.count + 1 })
    else segments.push({ bytes: block.bytes, count: 1, zstd })
  }
  return segments
}

/** Writes the segments. Short ones are joined in `buffer`, because a write costs more than copying them does. */
async function writeSegments(writer: StreamWriter, segments: Segment[], buffer: Buffer): Promise<void> {
  let filled = 0
  for (const segment of segments) {
    const { bytes } = segment
    const isJoined = headerBytes + bytes.length <= buffer.length / 2
    if (filled > 0 && (!isJoined || filled > buffer.length / 2)) {
      await writer.writeEncoded(buffer.subarray(0, filled))
      filled = 0
    }
    if (isJoined) {
      writeHeader(buffer.subarray(filled), segment)
      filled += headerBytes + copyInto(buffer, filled + headerBytes, bytes)
    } else await writer.write(segment)
  }
  if (filled > 0) await writer.writeEncoded(buffer.subarray(0, filled))
}

/** The call by which an agent that is alone in fetching a bundle gets a stream of it, from a holder or from this tracker. */
export function bundleStreamCalls(
  { catalog, holders, network, registry, replication, streaming }: Deps,
  member: Member,
): Handlers {
  /** By swarm. An entry goes when its swarm does. */
  const streamedTo = new WeakMap<object, Streamed>()

  /** Sends the blocks as they are stored. It throws at one that is gone, or when the swarm asks for pieces. */
  async function writeBlobs(writer: StreamWriter, streamed: Streamed, digests: Digest[]): Promise<void> {
    const buffer = Buffer.allocUnsafeSlow(limits.averageBlockBytes)
    for await (const run of runsOf(catalog, digests)) {
      if (!holders.mayStream(member.id, streamed.bundle)) throw new Error('the swarm asks for pieces')
      const lists = run.map(({ list }) => list)
      const segments = segmentsOf(await catalog.readBlocks(run, lists))
      for (const { list, index } of run) {
        registry.sentBytes.byTracker += list.length(index)
        streamed.bytes += Math.max(list.length(index), limits.leastFileWeight)
      }
      await writeSegments(writer, segments, buffer)
      for (const { bytes } of segments) releaseBuffer(bytes)
    }
  }

  return {
    streamBundle: async (request) => {
      const bundle = bundleIdFromBytes(request.bundle)
      const swarm = holders.swarmOf(bundle)
      if (!swarm) return {}
      const streamed = streamedTo.get(swarm) ?? { bundle, bytes: 0, isRunning: false }
      if (countDigests(request.digests) === 0) {
        // An agent is believed once, and only for as much as it has been sent.
        const end = Math.min(request.presentPieces, Math.ceil(streamed.bytes / limits.pieceBytes))
        holders.noteSent(member.id, bundle, { first: 0, end })
        streamed.bytes = 0
        return {}
      }
      if (streamed.isRunning || !holders.mayStream(member.id, bundle)) return {}
      const peers = holders.peersFor(member.id, bundle)
      if (!peers.every(({ complete }) => complete)) return {}
      const sender = peers.find(({ far }) => !far)
      if (sender) {
        const offered = await registry
          .get(sender.id)
          ?.member.connection.call(
            'offerBundle',
            { digests: request.digests },
            { signal: deadline(limits.streamOfferMs) },
          )
          .catch(() => undefined)
        return offered?.ticket ? { ticket: offered.ticket, lacking: offered.lacking, sender } : {}
      }
      // One of several trackers has only a share of the blobs.
      const { streams } = network
      if (peers.length > 0 || replication || !streams || streaming.size >= limits.trackerStreams) return {}
      const digests = decodeDigests(request.digests)
      const [{ ticket, accept }, stream] = [streams.offer(), { subject: bundle }]
      streaming.add(stream)
      streamedTo.set(swarm, Object.assign(streamed, { isRunning: true }))
      void sendStream(accept, member.connection.closed, (writer) => writeBlobs(writer, streamed, digests)).then(() => {
        streaming.delete(stream)
        streamed.isRunning = false
      })
      return { ticket }
    },
  }
}
