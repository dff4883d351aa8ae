import { Batcher } from '../../shared/async/batcher.ts'
import { type Block, BlockList } from '../../shared/model/block-list.ts'
import { hasCode } from '../../shared/base/errors.ts'
import { digestToBytes, formatId } from '../../shared/model/ids.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Link } from '../../shared/rpc/connection.ts'
import { type FileRecord, idOf } from '../../shared/model/record.ts'
import { unlessAborted } from '../../shared/async/waiting.ts'
import { decodeAnswer, malformed, type Peer, pollForRecord, required } from '../../shared/wire/codec.ts'
import type * as wire from '../../shared/wire/peercache_pb.ts'
import type { Uplink } from '../tracker-client/tracker-client.ts'

export interface Offer {
  list: BlockList
  peers: Peer[]
  /** The link on which the swarm was joined. */
  joinedOn: Link
  /** The one block of a small file. */
  inline?: Block
}

/** One file of a reply, with its part of the payload. */
interface Described {
  file: wire.FileReply_File | undefined
  contents: Buffer
  link: Link
}

async function offerOf(
  uplink: Uplink,
  { digest, size }: FileRecord,
  described: Described,
  signal: AbortSignal,
): Promise<Offer> {
  const file = required(described.file, 'file')
  const answer = decodeAnswer(file.answer)
  if ('error' in answer) throw answer.error
  const list = BlockList.from(file.blocks)
  while (list.size < size) {
    const { blocks } = await described.link.call(
      'blockList',
      { digest: digestToBytes(digest), first: list.count },
      { signal },
    )
    if (blocks.length === 0) break
    list.append(blocks)
  }
  if (list.size !== size) throw malformed('a block list of another size than its record')
  return {
    list,
    joinedOn: described.link,
    peers: uplink.reachable(file.peers),
    inline: file.inline ? list.verify(0, described.contents) : undefined,
  }
}

/**
 * Runs `ask`, which is about that blob. A tracker that stands in for another may not have seen an origin file yet: then
 * it is asked for the file by name, which has it hashed, and `ask` is run again.
 */
export async function despiteStandIn<T>(
  uplink: Uplink,
  record: FileRecord,
  signal: AbortSignal,
  ask: (again: boolean) => Promise<T>,
): Promise<T> {
  try {
    return await ask(false)
  } catch (error) {
    if (record.path === undefined || !uplink.hasStandIns || !hasCode(error, 'not-found')) throw error
    const lookUp = async (): Promise<wire.Answer | undefined> =>
      (await uplink.call('lookup', { ids: [formatId(idOf(record))] }, signal)).answers[0]
    await pollForRecord(lookUp, () => undefined).catch(() => undefined)
    return ask(true)
  }
}

/** File Request: joins the blob's swarm, and brings its whole block list. `uplink` is at the blob's digest. */
export function requestFile(uplink: Uplink, record: FileRecord, signal: AbortSignal): Promise<Offer> {
  const ask = async (link: Link): Promise<Offer> => {
    const { files, payload } = await link.call('file', { digests: [digestToBytes(record.digest)] }, { signal })
    return offerOf(uplink, record, { file: files[0], contents: payload, link }, signal)
  }
  return despiteStandIn(uplink, record, signal, () => uplink.onSession(signal, ask))
}

const batchers = new WeakMap<Link, Batcher<FileRecord, Described>>()

function batcherOf(link: Link): Batcher<FileRecord, Described> {
  const ask = async (records: FileRecord[]): Promise<Described[]> => {
    const { files, payload } = await link.call('file', {
      digests: records.map(({ digest }) => digestToBytes(digest)),
      passing: true,
    })
    let at = 0
    return records.map(({ size }, position) => {
      const file = files[position]
      return { file, contents: Buffer.from(payload.subarray(at, (at += file?.inline ? size : 0))), link }
    })
  }
  const share = ({ size }: FileRecord): number =>
    Math.max(Math.min(size, limits.minBlockBytes) / limits.maxBlockBytes, 2 / limits.maxBatchIds)
  const batcher = batchers.get(link) ?? new Batcher(ask, { width: limits.lookupSlotsEach, share })
  batchers.set(link, batcher)
  return batcher
}

/** Like `requestFile`, for one who keeps nothing and so does not join. Those that ask together share a call. */
export function requestInPassing(uplink: Uplink, record: FileRecord, signal: AbortSignal): Promise<Offer> {
  const ask = async (link: Link): Promise<Offer> =>
    offerOf(uplink, record, await unlessAborted(batcherOf(link).ask(record), signal), signal)
  return despiteStandIn(uplink, record, signal, () => uplink.onSession(signal, ask))
}
