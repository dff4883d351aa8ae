import type { BlockList } from '../../shared/model/block-list.ts'
import { digestToBytes } from '../../shared/model/ids.ts'
import type { TreeBlob } from '../../shared/model/tree.ts'
import type { RpcConnection } from '../../shared/rpc/connection.ts'
import { malformed } from '../../shared/wire/codec.ts'
import type { RequestContext } from '../base/request-context.ts'

export type ListContext = Pick<RequestContext, 'signal' | 'advance'>

/**
 * Appends the rest of a blob's block list to `list`, from the tracker. It stops early once the list has more than
 * `maxBlocks`. Each page counts as progress, because a long list on a slow link can outlast a request's timeout.
 */
export async function fetchRestOfList(
  tracker: RpcConnection,
  { digest, size }: TreeBlob,
  list: BlockList,
  { signal, advance }: ListContext,
  maxBlocks = Infinity,
): Promise<void> {
  while (list.size < size) {
    if (list.count > maxBlocks) return
    advance({ phase: 'waiting', doneBytes: 0, totalBytes: 0 })
    const { blocks } = await tracker.call('blockList', { digest: digestToBytes(digest), first: list.count }, { signal })
    if (blocks.length === 0) break
    list.append(blocks)
  }
  if (list.size !== size) throw malformed("a block list whose size differs from its record's")
}
