import { type Block, BlockList } from '../../shared/blocks/block-list.ts'
import { digestToBytes } from '../../shared/ids.ts'
import type { FileRecord } from '../../shared/record.ts'
import { decodeAnswer, malformed, type Peer, required } from '../../shared/wire/codec.ts'
import type { Uplink } from '../uplink.ts'

export interface Offer {
  list: BlockList
  peers: Peer[]
  /** The uplink's `changes` at the time. */
  joinedAt: number
  /** The one block of a small file. */
  inline?: Block
}

/** File Request: joins the blob's swarm, unless only `passing`, and brings its whole block list. */
export async function requestFile(
  uplink: Uplink,
  { digest, size }: FileRecord,
  signal: AbortSignal,
  { passing } = { passing: false },
): Promise<Offer> {
  const { files, payload } = await uplink.call('file', { digests: [digestToBytes(digest)], passing }, signal)
  const joinedAt = uplink.changes
  const file = required(files[0], 'file')
  const answer = decodeAnswer(file.answer)
  if ('error' in answer) throw answer.error
  const list = BlockList.from(file.blocks)
  while (list.size < size) {
    const { blocks } = await uplink.call('blockList', { digest: digestToBytes(digest), first: list.count }, signal)
    if (blocks.length === 0) break
    list.append(blocks)
  }
  if (list.size !== size) throw malformed('a block list of another size than its record')
  return {
    list,
    joinedAt,
    peers: uplink.reachable(file.peers),
    inline: file.inline ? list.verify(0, payload) : undefined,
  }
}
