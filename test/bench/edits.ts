import { seededBytes } from '../support/data.ts'

/** Returns a new version of a file, with 100 bytes inserted at each of ten random offsets. */
export function withTenInsertions(bytes, random) {
  const offsets = Array.from({ length: 10 }, () => Math.floor(random() * bytes.length)).sort(
    (one, other) => one - other,
  )
  const rest = offsets.flatMap((offset, at) => [seededBytes(100, offset), bytes.subarray(offset, offsets[at + 1])])
  return Buffer.concat([bytes.subarray(0, offsets[0]), ...rest])
}
