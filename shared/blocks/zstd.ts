/** zstd, for one block at a time: Node's own where it has one (22.15 on), and WebAssembly elsewhere. */
import zlib from 'node:zlib'

export interface Zstd {
  compress: (bytes: Uint8Array) => Uint8Array
  /** `undefined` unless `frame` is one whole frame of just `length` bytes. It never makes more than that. */
  decompress: (frame: Buffer, length: number) => Buffer | undefined
}

interface NativeZstd {
  zstdCompressSync?: (bytes: Uint8Array, options: { pledgedSrcSize: number }) => Buffer
  zstdDecompressSync?: (frame: Uint8Array, options: { maxOutputLength: number; chunkSize: number }) => Buffer
}

const { zstdCompressSync, zstdDecompressSync } = zlib as NativeZstd

/** About what one core compresses in a millisecond, at zstd's default level. */
export const zstdBytesPerMs = zstdCompressSync ? 200_000 : 80_000

const magic = 0xfd2fb528
/** By the frame's descriptor: a single segment, with no dictionary or checksum, whose size takes this many bytes. */
const sizeFields: Partial<Record<number, number>> = { 0x20: 1, 0x60: 2, 0xa0: 4 }

/** Reads the frame's outline (RFC 8878, 3.1.1). The two decoders differ on what follows a frame, so nothing may. */
function isOneFrameOf(frame: Buffer, length: number): boolean {
  const sizeBytes = sizeFields[frame[4] ?? 0]
  if (!sizeBytes || frame.length < 5 + sizeBytes || frame.readUInt32LE() !== magic) return false
  if (frame.readUIntLE(5, sizeBytes) + (sizeBytes === 2 ? 256 : 0) !== length) return false
  for (let at = 5 + sizeBytes; at + 3 <= frame.length;) {
    const header = frame.readUIntLE(at, 3)
    const isRun = ((header >> 1) & 3) === 1
    at += 3 + (isRun ? 1 : header >> 3)
    if (header & 1) return at === frame.length
  }
  return false
}

function bounded(decompress: (frame: Buffer, length: number) => Uint8Array): Zstd['decompress'] {
  return (frame, length) => {
    try {
      const bytes = isOneFrameOf(frame, length) ? decompress(frame, length) : undefined
      return bytes?.length === length ? Buffer.from(bytes.buffer, bytes.byteOffset, length) : undefined
    } catch {
      return undefined
    }
  }
}

async function load(): Promise<Zstd> {
  if (zstdCompressSync && zstdDecompressSync) {
    return {
      compress: (bytes) => zstdCompressSync(bytes, { pledgedSrcSize: bytes.length }),
      decompress: bounded((frame, length) =>
        zstdDecompressSync(frame, { maxOutputLength: length, chunkSize: length + 64 }),
      ),
    }
  }
  const wasm = await import('@bokuweb/zstd-wasm')
  await wasm.init()
  return { compress: (bytes) => wasm.compress(bytes, 3), decompress: bounded((frame) => wasm.decompress(frame)) }
}

let loading: Promise<Zstd> | undefined

export function loadZstd(): Promise<Zstd> {
  return (loading ??= load())
}
