/** ByteStream's Read. */
import { releaseBuffer } from '../../../shared/base/buffers.ts'
import { limits } from '../../../shared/base/limits.ts'
import { type BlockList, type ByteRange, indexesIn, sha256 } from '../../../shared/model/block-list.ts'
import { digestToBytes } from '../../../shared/model/ids.ts'
import type { FileRecord } from '../../../shared/model/record.ts'
import type { Call } from './call.ts'
import { findToRead, frameOf } from './content.ts'
import type { GrpcDeps } from './deps.ts'
import { parseReadName } from './digests.ts'
import { ReadRequestSchema } from './messages_pb.ts'
import { delimitedField } from './protobuf.ts'
import { GrpcError, invalid } from './status.ts'

const messageOf = (parts: Buffer[]): Buffer[] => delimitedField(10, parts)

/** Returns the hash of bytes that lie at that offset of a blob. They are usually one whole block. */
function hashOf(bytes: Buffer, list: BlockList, offset: number): Buffer {
  const index = list.indexAt(offset)
  return list.offset(index) === offset && list.length(index) === bytes.length ? list.hash(index) : sha256(bytes)
}

/** Cuts bytes that lie at that offset of a blob where its blocks end. */
function cutAtBlocks(bytes: Buffer, list: BlockList, offset: number): Buffer[] {
  const blocks = { first: list.indexAt(offset), end: list.indexAt(offset + bytes.length - 1) + 1 }
  return indexesIn(blocks).map((index) =>
    bytes.subarray(Math.max(0, list.offset(index) - offset), list.offset(index + 1) - offset),
  )
}

/**
 * Sends a range. With zstd each block is a message, so that a frame which the agent has received can be sent on. The call ends
 * with the last message, while the agent may still be caching the blob.
 */
function sendBlocks(
  { blobs }: GrpcDeps,
  record: FileRecord,
  { start, end }: ByteRange,
  zstd: boolean,
  call: Call,
): Promise<void> {
  return call.withContext(limits.toolFetchMs, async (context) => {
    const reader = await blobs.open(record, end - start === record.size ? 'sequential' : 'random', context)
    try {
      const list = zstd ? await reader.list(context) : undefined
      let offset = start
      await reader.read({ start, end }, context, async (bytes) => {
        for (const part of list ? cutAtBlocks(bytes, list, offset) : [bytes]) {
          const sending = call.send(messageOf(list ? await frameOf(part, hashOf(part, list, offset)) : [part]))
          if ((offset += part.length) === end) call.end()
          await context.waitForClient(sending)
        }
        releaseBuffer(bytes)
      })
    } finally {
      await reader.close()
    }
  })
}

export async function read(deps: GrpcDeps, call: Call): Promise<void> {
  const { resourceName, readOffset, readLimit } = await call.request(ReadRequestSchema)
  const { blob, zstd } = parseReadName(resourceName)
  if (readOffset > blob.size) throw new GrpcError('OUT_OF_RANGE', `read_offset must be from 0 to ${blob.size}`)
  if (BigInt.asIntN(64, readLimit) < 0) throw invalid('read_limit is negative')
  if (zstd && readLimit > 0) throw invalid('a compressed read may have no read_limit')
  const start = Number(readOffset)
  const end = Math.min(blob.size, start + (Number(readLimit) || Infinity))
  const { record, content } = await findToRead(deps, blob, call)
  const bytes = start === end ? Buffer.alloc(0) : content?.subarray(start, end)
  if (!bytes) return sendBlocks(deps, record, { start, end }, zstd, call)
  const parts = zstd ? await frameOf(bytes, start === 0 ? digestToBytes(blob.digest) : sha256(bytes)) : [bytes]
  const sending = call.send(messageOf(parts))
  call.end()
  await sending
  releaseBuffer(bytes)
}
