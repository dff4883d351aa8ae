/** Extracts the blob digests from Bazel's protobuf messages. Field numbers follow build.bazel.remote.execution.v2. */
import { BinaryReader, WireType } from '@bufbuild/protobuf/wire'

export interface BazelDigest {
  hash: string
  size: number
}

/** Yields a message's length-delimited fields (messages and strings) in order. Throws if the bytes are not protobuf. */
function* fieldsOf(message: Uint8Array): Generator<[number, Uint8Array]> {
  for (const reader = new BinaryReader(message); reader.pos < reader.len;) {
    const [field, type] = reader.tag()
    if (type === WireType.StartGroup) throw new Error('a group')
    if (type === WireType.LengthDelimited) yield [field, reader.bytes()]
    else reader.skip(type, field)
  }
}

function digestOf(message: Uint8Array): BazelDigest {
  const named = { hash: '', size: 0 }
  for (const reader = new BinaryReader(message); reader.pos < reader.len;) {
    const [field, type] = reader.tag()
    if (field === 1 && type === WireType.LengthDelimited) named.hash = reader.string()
    else if (field === 2 && type === WireType.Varint) named.size = Number(reader.int64())
    else reader.skip(type, field)
  }
  return named
}

function digestsIn(message: Uint8Array, wanted: number): BazelDigest[] {
  return [...fieldsOf(message)].flatMap(([field, bytes]) => (field === wanted ? [digestOf(bytes)] : []))
}

/**
 * Returns the digests in an ActionResult: `blobs` for output files, stdout and stderr; `trees` for Tree messages; and
 * `directories` for the roots of outputs that are given as Directory messages.
 */
export function digestsInResult(result: Uint8Array): {
  blobs: BazelDigest[]
  trees: BazelDigest[]
  directories: BazelDigest[]
} {
  const named = { blobs: [] as BazelDigest[], trees: [] as BazelDigest[], directories: [] as BazelDigest[] }
  for (const [field, bytes] of fieldsOf(result)) {
    if (field === 2) named.blobs.push(...digestsIn(bytes, 2))
    if (field === 6 || field === 8) named.blobs.push(digestOf(bytes))
    if (field !== 3) continue
    named.trees.push(...digestsIn(bytes, 3))
    named.directories.push(...digestsIn(bytes, 5))
  }
  return named
}

export function digestsInDirectory(directory: Uint8Array): { blobs: BazelDigest[]; directories: BazelDigest[] } {
  const nodes = [...fieldsOf(directory)]
  const of = (wanted: number): BazelDigest[] =>
    nodes.flatMap(([field, bytes]) => (field === wanted ? digestsIn(bytes, 2) : []))
  return { blobs: of(1), directories: of(2) }
}

/**
 * Returns the digests of a Tree's files. Its directories are embedded in the message, so they are not separate blobs.
 */
export function digestsInTree(tree: Uint8Array): BazelDigest[] {
  return [...fieldsOf(tree)].flatMap(([field, bytes]) => (field <= 2 ? digestsInDirectory(bytes).blobs : []))
}
