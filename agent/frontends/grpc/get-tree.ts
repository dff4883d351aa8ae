import { inShares } from '../../../shared/async/batches.ts'
import { mapConcurrently } from '../../../shared/async/concurrency.ts'
import { limits } from '../../../shared/base/limits.ts'
import { formatSize } from '../../../shared/config/quantities.ts'
import { formatDigest } from '../../../shared/model/ids.ts'
import type { TreeBlob } from '../../../shared/model/tree.ts'
import { encodeMessage } from '../../../shared/wire/encoder.ts'
import { digestsInDirectory } from '../../store/action-result-format.ts'
import type { Call } from './call.ts'
import { findToRead, readWhole } from './content.ts'
import type { GrpcDeps } from './deps.ts'
import { parseDigest, requireSha256 } from './digests.ts'
import { GetTreeRequestSchema, GetTreeResponseSchema } from './messages_pb.ts'
import { invalid, miss } from './status.ts'

/** Returns the fraction of one batch of reads that a Directory message takes. */
const shareOf = ({ size }: TreeBlob): number => Math.max(size / limits.grpcBatchBytes, 1 / limits.heldBodies)

function childrenOf(blob: TreeBlob, bytes: Buffer): TreeBlob[] {
  try {
    return digestsInDirectory(bytes).directories.map(({ hash, size }) =>
      parseDigest({ hash, sizeBytes: BigInt.asUintN(64, BigInt(size)) }),
    )
  } catch {
    throw invalid(`${formatDigest(blob.digest)} is not a Directory message`)
  }
}

/** Yields each Directory message of a tree once, breadth first. It leaves out those that are missing, except for the root. */
async function* walk(deps: GrpcDeps, root: TreeBlob, call: Call): AsyncGenerator<Buffer> {
  const read = async (blob: TreeBlob): Promise<Buffer | undefined> => {
    const found = await findToRead(deps, blob, call).catch((error: unknown) => {
      if (error !== miss || blob === root) throw error
    })
    if (found && blob.size > limits.grpcRequestBytes)
      throw invalid(`a Directory message may have ${formatSize(limits.grpcRequestBytes)} at most`)
    return found ? readWhole(deps, found, call) : undefined
  }
  const seen = new Set([root.digest])
  for (let level = [root]; level.length > 0;) {
    const next: TreeBlob[] = []
    for (const group of inShares(level, shareOf)) {
      for (const [at, bytes] of (await mapConcurrently(group, group.length, read)).entries()) {
        if (!bytes) continue
        for (const child of childrenOf(group[at] as TreeBlob, bytes))
          if (seen.size < seen.add(child.digest).size) next.push(child)
        if (seen.size > limits.maxTreeEntries)
          throw invalid(`a tree may have ${limits.maxTreeEntries} directories at most`)
        yield bytes
      }
    }
    level = next
  }
}

/** Sends all the pages from the token on. A token is the number of directories before its page. */
export async function getTree(deps: GrpcDeps, call: Call): Promise<void> {
  const request = await call.request(GetTreeRequestSchema)
  requireSha256(request)
  const root = parseDigest(request.rootDigest)
  if (!/^\d{0,9}$/.test(request.pageToken)) throw invalid('the page token is not one that this method has returned')
  if (BigInt.asIntN(64, request.pageSize) < 0) throw invalid('the page size is negative')
  const [first, pageSize] = [
    Number(request.pageToken),
    Math.min(Number(request.pageSize) || Infinity, limits.maxBatchIds),
  ]
  await call.admitAsLarge()
  let [position, pageBytes, directories] = [0, 0, [] as Buffer[]]
  for await (const directory of walk(deps, root, call)) {
    if (directories.length === pageSize || (pageBytes > 0 && pageBytes + directory.length > limits.grpcBatchBytes)) {
      await call.send([encodeMessage(GetTreeResponseSchema, { directories, nextPageToken: String(position) })])
      ;[pageBytes, directories] = [0, []]
    }
    if (position++ < first) continue
    directories.push(directory)
    pageBytes += directory.length
  }
  call.reply(GetTreeResponseSchema, { directories })
}
