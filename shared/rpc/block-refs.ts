/** Encoding for requests and replies that carry many blocks: a run of one blob, or a tree's small files. */
import { copyInto, releaseBuffer, takeBuffer, uint32InHex } from '../base/buffers.ts'
import { PeercacheError } from '../base/errors.ts'
import { limits } from '../base/limits.ts'
import { decodeBlock, type EncodedBlock } from '../io/compression.ts'
import type { Block, BlockList } from '../model/block-list.ts'
import type { Digest } from '../model/ids.ts'
import type { TreeBlob } from '../model/tree.ts'
import type { Segment } from '../stream/format.ts'

/** One block of one blob. */
export interface BlockRef {
  digest: Digest
  index: number
}

/** The size of an encoded ref: the digest, then the index as a 32-bit big-endian number. */
const refBytes = 36
const digestBytes = 32

export function encodeBlockRefs(refs: readonly BlockRef[]): Buffer {
  return Buffer.from(refs.map(({ digest, index }) => digest + uint32InHex(index)).join(''), 'hex')
}

export function decodeBlockRefs(encoded: Uint8Array): BlockRef[] {
  if (encoded.length % refBytes !== 0 || encoded.length > limits.maxBatchIds * refBytes) {
    throw new PeercacheError('invalid', `a request may have ${limits.maxBatchIds} complete block refs at most`)
  }
  const bytes = Buffer.from(encoded.buffer, encoded.byteOffset, encoded.length)
  return Array.from({ length: bytes.length / refBytes }, (_, position) => ({
    digest: bytes.toString('hex', position * refBytes, position * refBytes + digestBytes) as Digest,
    index: bytes.readUInt32BE(position * refBytes + digestBytes),
  }))
}

export function encodeDigests(digests: readonly Digest[]): Buffer {
  return Buffer.from(digests.join(''), 'hex')
}

/** Returns how many digests a request has. It throws if they are malformed or too many. */
export function countDigests({ length }: Uint8Array, most: number = limits.streamedBlobs): number {
  if (length % digestBytes === 0 && length <= most * digestBytes) return length / digestBytes
  throw new PeercacheError('invalid', `a request may have ${most} complete digests at most`)
}

export function decodeDigests(encoded: Uint8Array, most?: number): Digest[] {
  const bytes = Buffer.from(encoded.buffer, encoded.byteOffset, encoded.length)
  return Array.from(
    { length: countDigests(bytes, most) },
    (_, at) => bytes.toString('hex', at * digestBytes, (at + 1) * digestBytes) as Digest,
  )
}

/** Returns the request of a Find Blobs call, and its payload. */
export function encodeBlobs(blobs: readonly TreeBlob[]): { request: { sizes: number[] }; payload: Buffer } {
  return {
    request: { sizes: blobs.map(({ size }) => size) },
    payload: encodeDigests(blobs.map(({ digest }) => digest)),
  }
}

export function decodeBlobs({ sizes }: { sizes: number[] }, payload: Uint8Array): TreeBlob[] {
  return decodeDigests(payload, limits.maxBatchIds).map((digest, at) => ({ digest, size: sizes[at] ?? NaN }))
}

/** Concatenates encoded blocks into one payload. Also returns each block's length, which is 0 for a missing block. */
export function joinEncodedBlocks(encodedBlocks: readonly (Pick<EncodedBlock, 'bytes'> | undefined)[]): {
  payload: Buffer
  lengths: number[]
} {
  const lengths = encodedBlocks.map((encoded) => encoded?.bytes.length ?? 0)
  const payload = takeBuffer(lengths.reduce((sum, length) => sum + length, 0))
  let at = 0
  for (const encoded of encodedBlocks) if (encoded) at += copyInto(payload, at, encoded.bytes)
  return { payload, lengths }
}

/**
 * Like `joinEncodedBlocks`, but copies nothing if the blocks lie side by side already. It takes over `read`, which are the
 * blocks as they were before any was compressed.
 */
export function joinBlocks(
  encodedBlocks: readonly (Pick<EncodedBlock, 'bytes'> | undefined)[],
  read: readonly (Pick<EncodedBlock, 'bytes'> | undefined)[],
): { payload: Buffer; lengths: number[] } {
  const { buffer, byteOffset: start = 0 } = read[0]?.bytes ?? {}
  let end = start
  const isNext = (block: Pick<EncodedBlock, 'bytes'> | undefined, position: number): boolean => {
    const bytes = block?.bytes
    if (!bytes || bytes !== read[position]?.bytes || bytes.buffer !== buffer || bytes.byteOffset !== end) return false
    end += bytes.length
    return true
  }
  if (buffer && encodedBlocks.every(isNext))
    return { payload: Buffer.from(buffer, start, end - start), lengths: read.map((block) => block?.bytes.length ?? 0) }
  const joined = joinEncodedBlocks(encodedBlocks)
  for (const block of read) if (block) releaseBuffer(block.bytes)
  return joined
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

/**
 * Encodes a run of blocks, some of which may share one segment, as a reply's payload and fields. It takes over the
 * segments, and the caller owns the payload. A run of one block has the form that every release knows.
 */
export function encodeRun(
  list: BlockList,
  first: number,
  segments: readonly Segment[],
): { payload: Buffer; zstd?: boolean; lengths?: number[] } {
  const [only] = segments.length === 1 ? segments : []
  if (only?.count === 1) return { payload: only.bytes, zstd: only.zstd }
  const lengths: number[] = []
  for (const { bytes, count, zstd } of segments)
    for (let at = 0; at < count; at++) lengths.push(zstd ? bytes.length : list.length(first + lengths.length))
  if (only) return { payload: only.bytes, lengths }
  const { payload } = joinEncodedBlocks(segments)
  for (const { bytes } of segments) releaseBuffer(bytes)
  return { payload, lengths }
}

/**
 * Decodes the result of `encodeRun`, and verifies it against the list. Returns the blocks, or else the index of the first
 * one that is wrong. The blocks are valid until `release`, which takes over the payload.
 */
export async function decodeRun(
  list: BlockList,
  first: number,
  { payload, zstd, lengths }: { payload: Buffer; zstd: boolean; lengths: readonly number[] },
): Promise<{ blocks: Block[]; release: () => void } | { wrongIndex: number }> {
  const plainLengths = lengths.slice(0, Math.max(0, list.count - first)).map((_, at) => list.length(first + at))
  if (plainLengths.length < lengths.length || plainLengths.reduce((sum, length) => sum + length, 0) > limits.runBytes)
    return { wrongIndex: first }
  const encodedBlocks =
    lengths.length > 0 ? splitEncodedBlocks(payload, lengths, plainLengths) : [{ bytes: payload, zstd }]
  const blocks: Block[] = []
  for (const encoded of encodedBlocks) {
    const block = encoded && (await decodeBlock(encoded, list, first + blocks.length))
    if (!block) return { wrongIndex: first + blocks.length }
    blocks.push(block)
  }
  return { blocks, release: () => [payload, ...blocks.map(({ bytes }) => bytes)].forEach(releaseBuffer) }
}
