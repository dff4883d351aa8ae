/** Encoding for requests and replies that carry many blocks, which is how a tree's small files are transferred. */
import { takeBuffer } from '../base/buffers.ts'
import { PeercacheError } from '../base/errors.ts'
import { limits } from '../base/limits.ts'
import type { EncodedBlock } from '../io/compression.ts'
import type { Digest } from '../model/ids.ts'

/** One block of one blob. */
export interface BlockRef {
  digest: Digest
  index: number
}

/** The size of an encoded ref: the digest, then the index as a 32-bit big-endian number. */
const refBytes = 36

export function encodeBlockRefs(refs: readonly BlockRef[]): Buffer {
  const bytes = Buffer.allocUnsafe(refs.length * refBytes)
  for (const [position, { digest, index }] of refs.entries()) {
    bytes.write(digest, position * refBytes, 'hex')
    bytes.writeUInt32BE(index, position * refBytes + 32)
  }
  return bytes
}

export function decodeBlockRefs(encoded: Uint8Array): BlockRef[] {
  if (encoded.length % refBytes !== 0 || encoded.length > limits.maxBatchIds * refBytes) {
    throw new PeercacheError('invalid', `a request may have ${limits.maxBatchIds} complete block refs at most`)
  }
  const bytes = Buffer.from(encoded.buffer, encoded.byteOffset, encoded.length)
  return Array.from({ length: bytes.length / refBytes }, (_, position) => ({
    digest: bytes.toString('hex', position * refBytes, position * refBytes + 32) as Digest,
    index: bytes.readUInt32BE(position * refBytes + 32),
  }))
}

/** Concatenates encoded blocks into one payload. Also returns each block's length, which is 0 for a missing block. */
export function joinEncodedBlocks(encodedBlocks: readonly (Pick<EncodedBlock, 'bytes'> | undefined)[]): {
  payload: Buffer
  lengths: number[]
} {
  const lengths = encodedBlocks.map((encoded) => encoded?.bytes.length ?? 0)
  const payload = takeBuffer(lengths.reduce((sum, length) => sum + length, 0))
  let at = 0
  for (const encoded of encodedBlocks) at += encoded?.bytes.copy(payload, at) ?? 0
  return { payload, lengths }
}

/**
 * Splits a payload into encoded blocks. A block that is shorter than its plain length is a zstd frame. `lengths` need
 * not be trusted, since false ones only give blocks that fail verification.
 */
export function splitEncodedBlocks(
  payload: Buffer,
  lengths: readonly number[],
  plainLengths: readonly number[],
): (EncodedBlock | undefined)[] {
  let at = 0
  return plainLengths.map((plainLength, position) => {
    const length = lengths[position] ?? 0
    return length === 0 ? undefined : { bytes: payload.subarray(at, (at += length)), zstd: length < plainLength }
  })
}
