import { limits } from '../../../shared/base/limits.ts'
import type { GrpcDeps, Service } from './deps.ts'
import {
  Compressor,
  DigestFunction,
  GetCapabilitiesRequestSchema,
  ServerCapabilities_Cache_AbsoluteLinks as AbsoluteLinks,
  ServerCapabilitiesSchema,
} from './messages_pb.ts'

/**
 * Bazel fails its build if this call fails, or says that it may not upload. So the answer depends on neither tracker
 * nor token.
 */
export function capabilities({ newDecoder }: GrpcDeps): Service {
  const compressors = newDecoder ? [Compressor.ZSTD] : []
  return {
    async GetCapabilities(call) {
      await call.request(GetCapabilitiesRequestSchema)
      call.reply(ServerCapabilitiesSchema, {
        cacheCapabilities: {
          digestFunctions: [DigestFunction.SHA256],
          actionCacheUpdateCapabilities: { updateEnabled: true },
          maxBatchTotalSizeBytes: limits.grpcBatchBytes,
          symlinkAbsolutePathStrategy: AbsoluteLinks.ALLOWED,
          supportedCompressors: compressors,
          supportedBatchUpdateCompressors: compressors,
          maxCasBlobSizeBytes: BigInt(limits.maxBlobBytes),
          splitBlobSupport: true,
          spliceBlobSupport: true,
          fastCdc: { avgChunkSizeBytes: limits.averageBlockBytes, seed: 0 },
        },
        lowApiVersion: { major: 2, minor: 0 },
        highApiVersion: { major: 2, minor: 11 },
      })
    },
  }
}
