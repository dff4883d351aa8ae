/** The project's own encoder and decoder agree with the protobuf library, on every message of the protocol. */
import assert from 'node:assert/strict'
import { test } from 'node:test'
import { create, equals, fromBinary, ScalarType, toBinary } from '@bufbuild/protobuf'
import { BinaryWriter, WireType } from '@bufbuild/protobuf/wire'
import fc from 'fast-check'
import { decodeMessage } from '../../shared/wire/decoder.ts'
import { encodeMessage } from '../../shared/wire/encoder.ts'
import { EnvelopeSchema } from '../../shared/wire/peercache_pb.ts'
import { seeded } from '../support/data.ts'

/** Lengths around those at which a length's own encoding, or the encoder's buffer, has to grow. */
const lengths = fc.oneof(
  { weight: 30, arbitrary: fc.nat(40) },
  { weight: 1, arbitrary: fc.constantFrom(126, 127, 128, 16_383, 16_384, 70_000) },
)
const scalars = {
  [ScalarType.BOOL]: fc.boolean(),
  [ScalarType.UINT32]: fc.oneof(fc.nat(300), fc.integer({ min: 0, max: 2 ** 32 - 1 })),
  [ScalarType.UINT64]: fc.oneof(fc.bigInt(0n, 300n), fc.bigInt(0n, 2n ** 64n - 1n)),
  [ScalarType.SINT64]: fc.oneof(fc.bigInt(-300n, 300n), fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n)),
  [ScalarType.DOUBLE]: fc.double({ noNaN: true }).filter((value) => !Object.is(value, -0)),
  [ScalarType.STRING]: fc.oneof(
    fc.string({ unit: 'grapheme', maxLength: 8 }),
    lengths.map((length) => 'x'.repeat(length)),
  ),
  [ScalarType.BYTES]: fc.tuple(lengths, fc.nat(255)).map(([length, byte]) => Buffer.alloc(length, byte)),
}

function valuesOf(field) {
  const one = field.message
    ? messagesOf(field.message)
    : field.enum
      ? fc.constantFrom(...field.enum.values.map(({ number }) => number))
      : scalars[field.scalar]
  return field.fieldKind === 'list' ? fc.array(one, { maxLength: 3 }) : one
}

function messagesOf({ members }) {
  const casesOf = ({ fields }) =>
    fc.oneof(...fields.map((field) => fc.record({ case: fc.constant(field.localName), value: valuesOf(field) })))
  const entries = members.map((member) => [member.localName, (member.kind === 'oneof' ? casesOf : valuesOf)(member)])
  return fc.record(Object.fromEntries(entries), { requiredKeys: [], noNullPrototype: true })
}

test('each side reads what the other writes', () => {
  for (const schema of EnvelopeSchema.file.messages) {
    const agree = (init) => {
      const expected = create(schema, init)
      assert.ok(equals(schema, fromBinary(schema, encodeMessage(schema, init)), expected), schema.name)
      assert.ok(equals(schema, decodeMessage(schema, Buffer.from(toBinary(schema, expected))), expected), schema.name)
    }
    fc.assert(fc.property(messagesOf(schema), agree), seeded(20))
  }
})

test('fields of a later release are skipped, whatever their wire type', () => {
  const bytes = new BinaryWriter()
    .tag(1000, WireType.Varint)
    .uint64(2n ** 63n)
    .tag(1001, WireType.Bit64)
    .double(1)
    .tag(1002, WireType.LengthDelimited)
    .string('new')
    .tag(1003, WireType.Bit32)
    .float(1)
    .raw(encodeMessage(EnvelopeSchema, { call: 7 }))
    .finish()
  assert.equal(decodeMessage(EnvelopeSchema, Buffer.from(bytes)).call, 7)
})

test('a number that does not fit its field is not encoded, and a message that is cut short is not decoded', () => {
  for (const call of [-1, 0.5, 2 ** 32]) assert.throws(() => encodeMessage(EnvelopeSchema, { call }), RangeError)
  const request = { call: { case: 'getKeys', value: { keys: ['key'] } } }
  const bytes = encodeMessage(EnvelopeSchema, { body: { case: 'request', value: request } })
  for (let length = 1; length < bytes.length; length++)
    assert.throws(() => decodeMessage(EnvelopeSchema, bytes.subarray(0, length)), /cut short/)
})
