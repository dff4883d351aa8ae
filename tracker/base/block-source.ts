import type { EncodedBlock } from '../../shared/io/compression.ts'
import type { Block, BlockList } from '../../shared/model/block-list.ts'
import type { Digest } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { BlockRef } from '../../shared/rpc/block-refs.ts'

/**
 * A place that the tracker reads blobs from. Each method resolves with `undefined` if the source does not have the
 * blob, and throws only if it cannot find out.
 */
export interface BlockSource {
  find(digest: Digest): Promise<FileRecord | undefined>
  blockList(digest: Digest): Promise<BlockList | undefined>
  /** A quicker way to get many lists. It may leave any of them to `blockList`. */
  blockLists?(digests: readonly Digest[]): Promise<(BlockList | undefined)[]>
  /**
   * Returns a plain block that was verified against `list`, or an encoded block as it was stored, already checked by
   * its store. Returns `undefined` if the block is damaged or missing.
   */
  readBlock(digest: Digest, list: BlockList, index: number): Promise<Block | EncodedBlock | undefined>
  /**
   * A quicker way to read many blocks, each with its blob's list. It may leave any of them to `readBlock`. The blocks may
   * share buffers, so the caller must be done with them all before it releases any.
   */
  readMany?(refs: readonly BlockRef[], lists: readonly (BlockList | undefined)[]): Promise<(EncodedBlock | undefined)[]>
}

/**
 * Asks the candidates in order and returns the first answer. If none has an answer and some threw, it throws the first
 * error, because "could not find out" must not be taken for "does not exist".
 */
export async function firstOf<Candidate, T>(
  candidates: Iterable<Candidate> | AsyncIterable<Candidate>,
  ask: (candidate: Candidate) => Promise<T | undefined>,
): Promise<T | undefined> {
  const faults: unknown[] = []
  for await (const candidate of candidates) {
    try {
      const found = await ask(candidate)
      if (found) return found
    } catch (fault) {
      faults.push(fault)
    }
  }
  if (faults.length > 0) throw faults[0]
  return undefined
}
