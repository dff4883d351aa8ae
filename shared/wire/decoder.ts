/** The counterpart of encoder.ts. It returns the same objects as the library does, and skips unknown fields. */
import { isUtf8 } from 'node:buffer'
import { type DescField, type DescMessage, type MessageShape, ScalarType } from '@bufbuild/protobuf'
import { malformed } from './codec.ts'
import { type FieldType, typeOf, WireType, wireTypeOf } from './field-types.ts'

type Fields = Record<string, unknown>
type ReadField = (message: Fields, wireType: number) => void

const noBytes = Buffer.alloc(0)
/** The bytes that are being decoded, the position in them, and the end of the innermost value. */
let input: Buffer = noBytes
let [at, limit] = [0, 0]

/** Moves past that many bytes, and returns where they start. */
function take(bytes: number): number {
  if (bytes > limit - at) throw malformed('a field that is cut short')
  return (at += bytes) - bytes
}

/** The result is exact only if it is a safe integer. */
function readVarint(): number {
  for (let value = 0, scale = 1; scale < 2 ** 70; scale *= 128) {
    const byte = input[take(1)] ?? 0
    value += (byte & 127) * scale
    if (byte < 128) return value
  }
  throw malformed('a number that is too long')
}

function readUint64(): bigint {
  const [start, value] = [at, readVarint()]
  if (value <= Number.MAX_SAFE_INTEGER) return BigInt(value)
  return BigInt.asUintN(
    64,
    input.subarray(start, at).reduceRight((high, byte) => (high << 7n) | BigInt(byte & 127), 0n),
  )
}

const scalars: Record<FieldType, { zero: unknown; read: () => unknown }> = {
  [ScalarType.BOOL]: { zero: false, read: () => readVarint() !== 0 },
  [ScalarType.UINT32]: { zero: 0, read: () => readVarint() >>> 0 },
  [ScalarType.UINT64]: { zero: 0n, read: readUint64 },
  [ScalarType.SINT64]: {
    zero: 0n,
    read: () => {
      const value = readUint64()
      return (value >> 1n) ^ -(value & 1n)
    },
  },
  [ScalarType.DOUBLE]: { zero: 0, read: () => input.readDoubleLE(take(8)) },
  [ScalarType.STRING]: {
    zero: '',
    read: () => {
      const start = take(readVarint())
      const text = input.toString('utf8', start, at)
      if (text.includes('\ufffd') && !isUtf8(input.subarray(start, at))) throw malformed('text that is not UTF-8')
      return text
    },
  },
  [ScalarType.BYTES]: { zero: noBytes, read: () => input.subarray(take(readVarint()), at) },
}

/** Reads a length, and makes the end of that many bytes the limit. Returns the previous limit. */
function enter(): number {
  const [outer, start] = [limit, take(readVarint())]
  limit = at
  at = start
  return outer
}

function skip(wireType: number): void {
  if (wireType === WireType.varint) readVarint()
  else if (wireType === WireType.delimited) take(readVarint())
  else if (wireType === WireType.fixed64) take(8)
  else if (wireType === WireType.fixed32) take(4)
  else throw malformed('a field of an unknown wire type')
}

function nestedReader(schema: DescMessage): () => Fields {
  const read = messageReader(schema)
  return () => {
    const outer = enter()
    const message = read()
    limit = outer
    return message
  }
}

function fieldReader(field: DescField): ReadField {
  const [name, oneof, expected] = [field.localName, field.oneof?.localName, wireTypeOf(field)]
  const read = field.message ? nestedReader(field.message) : scalars[typeOf(field)].read
  const isList = field.fieldKind === 'list'
  return (message, wireType) => {
    if (wireType !== expected) {
      if (!isList || wireType !== WireType.delimited) throw malformed(`${field.name} has the wrong wire type`)
      const [outer, items] = [enter(), message[name] as unknown[]]
      while (at < limit) items.push(read())
      limit = outer
    } else if (isList) (message[name] as unknown[]).push(read())
    else if (oneof) message[oneof] = { case: name, value: read() }
    else message[name] = read()
  }
}

const messageReaders = new Map<DescMessage, () => Fields>()

/** Returns the function that reads a message up to the limit. Each field is prepared when it is first met. */
function messageReader(schema: DescMessage): () => Fields {
  const known = messageReaders.get(schema)
  if (known) return known
  const [empty, lists]: [Fields, string[]] = [{ $typeName: schema.typeName }, []]
  for (const member of schema.members) {
    if (member.kind === 'oneof') empty[member.localName] = Object.freeze({ case: undefined })
    else if (member.fieldKind === 'list') empty[member.localName] = lists.push(member.localName)
    else if (!member.message && !member.proto.proto3Optional) empty[member.localName] = scalars[typeOf(member)].zero
  }
  const fields = new Map<number, { field: DescField; read?: ReadField }>(
    schema.fields.map((field) => [field.number, { field }]),
  )
  const readMessage = (): Fields => {
    const message = { ...empty }
    for (const name of lists) message[name] = []
    while (at < limit) {
      const tag = readVarint()
      const entry = fields.get(Math.floor(tag / 8))
      if (entry) (entry.read ??= fieldReader(entry.field))(message, tag % 8)
      else skip(tag % 8)
    }
    return message
  }
  messageReaders.set(schema, readMessage)
  return readMessage
}

/** A field of bytes in the result is a view of `bytes`, and not a copy. */
export function decodeMessage<Schema extends DescMessage>(schema: Schema, bytes: Buffer): MessageShape<Schema> {
  input = bytes
  at = 0
  limit = bytes.length
  try {
    return messageReader(schema)() as MessageShape<Schema>
  } finally {
    input = noBytes
  }
}
