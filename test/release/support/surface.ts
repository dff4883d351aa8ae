/** A version's public surface is described as lines of text. A new version may add lines, and may lose none. */
import assert from 'node:assert/strict'
import { current } from './versions.ts'

/**
 * Describes both versions with `describeVersion`, and fails with the lines that only the old one has. `example` is a
 * line that the old one must have, so that a description which finds nothing cannot pass. Returns the old lines.
 */
export async function assertNothingLost(old, describeVersion, example) {
  // Both end before the test does, even if one fails, so that the test's cleanup stops every daemon.
  const outcomes = await Promise.allSettled([old, current].map(async (version) => describeVersion(version)))
  const [before, now] = outcomes.map(({ status, value, reason }) => {
    if (status === 'rejected') throw reason
    return new Set(value)
  })
  assert.ok(before.has(example), `"${example}" is not in the description of the release:\n${[...before].join('\n')}`)
  const lost = [...before].filter((line) => !now.has(line))
  assert.ok(lost.length === 0, `the release has these, and the new version does not:\n${lost.join('\n')}`)
  return [...before]
}
