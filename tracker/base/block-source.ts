import type { EncodedBlock } from '../../shared/io/compression.ts'
import type { Block, BlockList } from '../../shared/model/block-list.ts'
import type { Digest } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'

/** Where the tracker reads blobs. What a source lacks is `undefined`; it throws only when it cannot tell. */
export interface BlockSource {
  find(digest: Digest): Promise<FileRecord | undefined>
  blockList(digest: Digest): Promise<BlockList | undefined>
  /** A block checked against `list`, or as it was stored and checked. One that is damaged or gone is `undefined`. */
  readBlock(digest: Digest, list: BlockList, index: number): Promise<Block | EncodedBlock | undefined>
}

/** The first answer that one of the candidates gives. A candidate's fault counts only if no other has the answer. */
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
