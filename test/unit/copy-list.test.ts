import assert from 'node:assert/strict'
import { test } from 'node:test'
import fc from 'fast-check'
import { decodeCopyList, encodeCopyList } from '../../client/tree/copy-list.ts'
import { seeded } from '../support/data.ts'

test('another thread gets the jobs of a list as they were, with a digest where there is no CRC', () => {
  const job = fc.record({
    source: fc.constantFrom('/cache/one', '/cache/packs/two'),
    offset: fc.maxSafeNat(),
    size: fc.nat(),
    crc: fc.constantFrom(0, 1, 0xffff_ffff),
    digest: fc.constantFrom('ab', 'cd'),
    path: fc.string({ unit: 'grapheme', minLength: 1 }),
    mode: fc.nat(0o777),
  })
  const property = fc.property(fc.array(job), (jobs) => {
    const jobAt = decodeCopyList(structuredClone(encodeCopyList(jobs)))
    const expected = jobs.map((one) => ({ ...one, digest: one.crc === 0 ? one.digest : '' }))
    assert.deepEqual(
      [...jobs, 'past the end'].map((_, position) => jobAt(position)),
      [...expected, undefined],
    )
  })
  fc.assert(property, seeded(100))
})
