/** Parses the ways in which requests name blobs: digests, and the resource names of ByteStream. */
import { limits } from '../../../shared/base/limits.ts'
import { quote } from '../../../shared/base/text.ts'
import { formatSize } from '../../../shared/config/quantities.ts'
import { isDigest } from '../../../shared/model/ids.ts'
import type { TreeBlob } from '../../../shared/model/tree.ts'
import { DigestFunction } from './messages_pb.ts'
import { invalid } from './status.ts'

interface WireDigest {
  hash: string
  sizeBytes: bigint
}

interface Resource {
  blob: TreeBlob
  zstd: boolean
}

/** An instance's name may have slashes, and has no part that is one of these words. */
const keywords = ['uploads', 'blobs', 'compressed-blobs']

export function requireSha256({ digestFunction }: { digestFunction: DigestFunction }): void {
  if (digestFunction > DigestFunction.SHA256) throw invalid('the only digest function is SHA-256')
}

export function parseDigest(given: WireDigest | undefined): TreeBlob {
  if (!given) throw invalid('a digest is missing')
  const [{ hash }, size] = [given, Number(given.sizeBytes)]
  if (!isDigest(hash)) throw invalid(`${quote(hash)} is not a SHA-256 in lower-case hex`)
  if (size > limits.maxBlobBytes) throw invalid(`a blob's size must be from 0 to ${formatSize(limits.maxBlobBytes)}`)
  return { digest: hash, size }
}

export function encodeDigest({ digest, size }: TreeBlob): WireDigest {
  return { hash: digest, sizeBytes: BigInt(size) }
}

/** Parses `blobs/HASH/SIZE` or `compressed-blobs/zstd/HASH/SIZE`. Returns `undefined` for any other form. */
function parseResource([kind, ...rest]: string[]): (Resource & { extra: string[] }) | undefined {
  const zstd = kind === 'compressed-blobs'
  if (zstd ? rest.shift() !== 'zstd' : kind !== 'blobs') return undefined
  const [hash = '', size = '', ...extra] = rest[0] === 'sha256' ? rest.slice(1) : rest
  return /^\d{1,19}$/.test(size) ? { blob: parseDigest({ hash, sizeBytes: BigInt(size) }), zstd, extra } : undefined
}

function afterInstance(name: string): string[] {
  const parts = name.length <= limits.maxPathBytes ? name.split('/') : []
  const start = parts.findIndex((part) => keywords.includes(part))
  return start < 0 ? [] : parts.slice(start)
}

const forms = 'blobs/SHA256/SIZE, with compressed-blobs/zstd in place of blobs for zstd'

export function parseReadName(name: string): Resource {
  const resource = parseResource(afterInstance(name))
  if (resource?.extra.length === 0) return resource
  throw invalid(`${quote(name)} is not [INSTANCE/]${forms}`)
}

/** `upload` is the same for all the calls that belong to one write. */
export function parseWriteName(name: string): Resource & { upload: string } {
  const [first, uuid = '', ...rest] = afterInstance(name)
  const { blob, zstd = false } = (first === 'uploads' && uuid !== '' ? parseResource(rest) : undefined) ?? {}
  if (blob) return { blob, zstd, upload: `${uuid}/${blob.digest}/${blob.size}` }
  throw invalid(`${quote(name)} is not [INSTANCE/]uploads/UUID/${forms}`)
}
