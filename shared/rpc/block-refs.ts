/** Many blocks in one request and one reply, which is how the small files of a tree travel. */
import { takeBuffer } from '../base/buffers.ts'
import { PeercacheError } from '../base/errors.ts'
import { type Digest } from '../model/ids.ts'
import { limits } from '../base/limits.ts'
import type { Parcel } from '../io/compression.ts'

/** One block of one blob. */
export interface Part {
  digest: Digest
  index: number
}

/** The digest, then the index as a 32-bit big-endian number. */
const partBytes = 36

export function encodeParts(parts: readonly Part[]): Buffer {
  const bytes = Buffer.allocUnsafe(parts.length * partBytes)
  for (const [position, { digest, index }] of parts.entries()) {
    bytes.write(digest, position * partBytes, 'hex')
    bytes.writeUInt32BE(index, position * partBytes + 32)
  }
  return bytes
}

export function decodeParts(encoded: Uint8Array): Part[] {
  if (encoded.length % partBytes !== 0 || encoded.length > limits.maxBatchIds * partBytes) {
    throw new PeercacheError('invalid', `a request may name ${limits.maxBatchIds} whole parts at most`)
  }
  const bytes = Buffer.from(encoded.buffer, encoded.byteOffset, encoded.length)
  return Array.from({ length: bytes.length / partBytes }, (_, position) => ({
    digest: bytes.toString('hex', position * partBytes, position * partBytes + 32) as Digest,
    index: bytes.readUInt32BE(position * partBytes + 32),
  }))
}

/** One payload, and each parcel's length in it: 0 for one that is absent. */
export function joinParcels(parcels: readonly (Pick<Parcel, 'bytes'> | undefined)[]): {
  payload: Buffer
  lengths: number[]
} {
  const lengths = parcels.map((parcel) => parcel?.bytes.length ?? 0)
  const payload = takeBuffer(lengths.reduce((sum, length) => sum + length, 0))
  let at = 0
  for (const parcel of parcels) at += parcel?.bytes.copy(payload, at) ?? 0
  return { payload, lengths }
}

/** A parcel that is shorter than its plain length is a zstd frame. Lengths that lie give parcels that fail their check. */
export function splitParcels(
  payload: Buffer,
  lengths: readonly number[],
  plainLengths: readonly number[],
): (Parcel | undefined)[] {
  let at = 0
  return plainLengths.map((plainLength, position) => {
    const length = lengths[position] ?? 0
    return length === 0 ? undefined : { bytes: payload.subarray(at, (at += length)), zstd: length < plainLength }
  })
}
