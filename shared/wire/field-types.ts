/** The kinds of protobuf field that encoder.ts and decoder.ts support, and how each appears on the wire. */
import { type DescField, ScalarType } from '@bufbuild/protobuf'

export const WireType = { varint: 0, fixed64: 1, delimited: 2, fixed32: 5 }

const wireTypes = {
  [ScalarType.BOOL]: WireType.varint,
  [ScalarType.UINT32]: WireType.varint,
  [ScalarType.UINT64]: WireType.varint,
  [ScalarType.SINT64]: WireType.varint,
  [ScalarType.DOUBLE]: WireType.fixed64,
  [ScalarType.STRING]: WireType.delimited,
  [ScalarType.BYTES]: WireType.delimited,
}

export type FieldType = keyof typeof wireTypes

/** Returns the type of a field that is not a message. An enum counts as a number, and so has no negative values. */
export function typeOf(field: DescField): FieldType {
  const type = field.enum ? ScalarType.UINT32 : field.scalar
  if (field.fieldKind !== 'map' && type !== undefined && type in wireTypes) return type as FieldType
  throw new TypeError(`${field.name} has a type that is not supported`)
}

/** Returns the wire type of one of the field's values. */
export function wireTypeOf(field: DescField): number {
  return field.message ? WireType.delimited : wireTypes[typeOf(field)]
}
