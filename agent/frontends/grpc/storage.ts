import { hasCode } from '../../../shared/base/errors.ts'
import { limits } from '../../../shared/base/limits.ts'
import { batches } from './batches.ts'
import type { GrpcDeps, Service } from './deps.ts'
import { encodeDigest, parseDigest, requireSha256 } from './digests.ts'
import { findMissingBlobs } from './find-missing.ts'
import { getTree } from './get-tree.ts'
import {
  ChunkingFunction,
  SpliceBlobRequestSchema,
  SpliceBlobResponseSchema,
  SplitBlobRequestSchema,
  SplitBlobResponseSchema,
} from './messages_pb.ts'
import { GrpcError } from './status.ts'

/** A client that gets this status reads the blob whole, which may work even while no tracker answers. */
const notSplit = new GrpcError('NOT_FOUND', 'the store does not have the blob as chunks')

/** The ContentAddressableStorage service. All instances share the same blobs. */
export function storage(deps: GrpcDeps): Service {
  const { buildCache, chunks } = deps
  return {
    ...batches(deps),

    GetTree: (call) => getTree(deps, call),

    FindMissingBlobs: (call) => findMissingBlobs(deps, call),

    async SplitBlob(call) {
      const request = await call.request(SplitBlobRequestSchema)
      requireSha256(request)
      const blob = parseDigest(request.blobDigest)
      if (blob.size > limits.maxBatchIds * limits.maxBlockBytes) await call.admitAsLarge()
      const found = await call
        .withContext(limits.defaultTimeoutMs, (context) => chunks.split(blob, context))
        .catch((error: unknown) => Promise.reject(hasCode(error, 'unreachable') ? notSplit : (error as Error)))
      if (!found) throw notSplit
      call.reply(SplitBlobResponseSchema, {
        chunkDigests: found.map(encodeDigest),
        chunkingFunction: ChunkingFunction.FAST_CDC_2020,
      })
    },

    async SpliceBlob(call) {
      const request = await call.request(SpliceBlobRequestSchema)
      requireSha256(request)
      const [blob, parts] = [parseDigest(request.blobDigest), request.chunkDigests.map(parseDigest)]
      buildCache.requireWriter()
      await call.withContext(limits.defaultTimeoutMs, (context) => chunks.splice(blob, parts, context))
      call.reply(SpliceBlobResponseSchema, { blobDigest: encodeDigest(blob) })
    },
  }
}
