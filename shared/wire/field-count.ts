import { BinaryReader, WireType } from '@bufbuild/protobuf/wire'
import { PeercacheError } from '../base/errors.ts'
import { limits } from '../base/limits.ts'

/** The number of `request` in Envelope. A call's own fields lie two messages below it. */
const requestField = 2
const callDepth = 2

/** Refuses a request with too many fields, without building any of them. */
export function checkRequestFields(envelope: Uint8Array): void {
  // Each field takes two bytes at least.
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
