import { BinaryReader, WireType } from '@bufbuild/protobuf/wire'
import { PeercacheError } from '../base/errors.ts'
import { limits } from '../base/limits.ts'

/** The field number of `request` in Envelope. A call's own fields are nested two messages below the Envelope. */
const requestField = 2
const callDepth = 2

/** Throws if a request has too many fields. It counts them without decoding any. */
export function checkRequestFields(envelope: Uint8Array): void {
  // Each field takes two bytes at least, so a short message cannot be over the limit.
  if (envelope.length <= 2 * limits.maxRequestFields) return
  let fields = 0
  const count = (message: Uint8Array, depth: number): void => {
    for (const reader = new BinaryReader(message); reader.pos < reader.len;) {
      const [field, type] = reader.tag()
      if (++fields > limits.maxRequestFields || type === WireType.StartGroup) {
        throw new PeercacheError('invalid', `a request is over the limit of ${limits.maxRequestFields} fields`)
      }
      const nested = type === WireType.LengthDelimited && depth < callDepth && (depth > 0 || field === requestField)
      if (nested) count(reader.bytes(), depth + 1)
      else reader.skip(type, field)
    }
  }
  count(envelope, 0)
}
