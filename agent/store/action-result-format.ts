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
    if (type === WireType.StartGroup) throw new Error('the message has a group field, which is not supported')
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

/** The digests in an ActionResult. */
export interface Outputs {
  /** Output files, stdout and stderr, unless the result has their content in it. */
  blobs: BazelDigest[]
  /** Tree messages. */
  trees: BazelDigest[]
  /** The roots of outputs that are given as Directory messages. */
  directories: BazelDigest[]
}

/** Returns a digest field of a message, unless the message has that blob's content in another field. */
function unlessInline(fields: [number, Uint8Array][], digestField: number, contentField: number): BazelDigest[] {
  const inlineBytes = fields.find(([field]) => field === contentField)?.[1].length
  return fields
    .flatMap(([field, bytes]) => (field === digestField ? digestOf(bytes) : []))
    .filter(({ size }) => size !== inlineBytes)
}

/** Returns `undefined` if the bytes are not an ActionResult. */
export function digestsInResult(result: Uint8Array): Outputs | undefined {
  try {
    const fields = [...fieldsOf(result)]
    const named: Outputs = {
      blobs: [...unlessInline(fields, 6, 5), ...unlessInline(fields, 8, 7)],
      trees: [],
      directories: [],
    }
    for (const [field, bytes] of fields) {
      if (field === 2) named.blobs.push(...unlessInline([...fieldsOf(bytes)], 2, 5))
      if (field !== 3) continue
      named.trees.push(...digestsIn(bytes, 3))
      named.directories.push(...digestsIn(bytes, 5))
    }
    return named
  } catch {
    return undefined
  }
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
