/**
 * A volume is blocks, one after another. Before each: "PCB1", its encoding (0 is plain, 1 is zstd, 2 a list's note), its stored length
 * and its plain length as 32-bit big-endian numbers, then its hash. Volumes thus say what they hold without the index.
 */
import type { FileHandle } from 'node:fs/promises'
import { releaseBuffer } from '../../shared/base/buffers.ts'
import { limits } from '../../shared/base/limits.ts'
import type { EncodedBlock } from '../../shared/io/compression.ts'
import { readAt } from '../../shared/io/files.ts'

export const headerBytes = 48
const magic = 'PCB1'

/** A verified block as it is stored. */
export interface StoredBlock extends EncodedBlock {
  hash: Buffer
  plainLength: number
  isNote?: boolean
}

export interface Header {
  /** Of the block's bytes, after the header. */
  offset: number
  length: number
  plainLength: number
  zstd: boolean
  isNote?: boolean
  hash: Buffer
}

export function writeHeader(target: Buffer, at: number, { bytes, zstd, plainLength, hash, isNote }: StoredBlock): void {
  target.write(magic, at)
  target.writeUInt32BE(isNote ? 2 : Number(zstd), at + 4)
  target.writeUInt32BE(bytes.length, at + 8)
  target.writeUInt32BE(plainLength, at + 12)
  target.set(hash, at + 16)
}

/** `bytes` are from `position` of their volume. */
function readHeader(bytes: Buffer, position: number): Header | undefined {
  if (bytes.toString('latin1', 0, 4) !== magic) return undefined
  const [encoding, length, plainLength] = [bytes.readUInt32BE(4), bytes.readUInt32BE(8), bytes.readUInt32BE(12)]
  const possible = encoding === 1 ? length < plainLength : encoding <= 2 && length === plainLength
  if (!possible || length === 0 || plainLength > limits.maxBlockBytes) return undefined
  const hash = Buffer.from(bytes.subarray(16, headerBytes))
  return { offset: position + headerBytes, length, plainLength, zstd: encoding === 1, isNote: encoding === 2, hash }
}

/**
 * The headers from `first` up to `end`, in order. Where there is none, or the caller answers one with `false`, it yields
 * `undefined` and searches on for the next.
 */
export async function* headersOf(
  file: FileHandle,
  end: number,
  first = 0,
): AsyncGenerator<Header | undefined, void, boolean | undefined> {
  let [window, start]: [Buffer, number] = [Buffer.alloc(0), 0]
  let searching = false
  for (let position = first; position < end;) {
    if (position + headerBytes > start + window.length) {
      releaseBuffer(window)
      ;[window, start] = [await readAt(file, position, Math.min(limits.minBlockBytes, end - position)), position]
    }
    const rest = window.subarray(position - start)
    const header = rest.length >= headerBytes ? readHeader(rest, position) : undefined
    if (header && header.offset + header.length <= end && (yield header) !== false) {
      ;[position, searching] = [header.offset + header.length, false]
      continue
    }
    if (!searching) yield undefined
    if (rest.length < headerBytes) return
    const next = rest.indexOf(magic, 1, 'latin1')
    ;[position, searching] = [position + (next > 0 ? next : rest.length - magic.length), true]
  }
}
