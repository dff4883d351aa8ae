import assert from 'node:assert/strict'
import { test } from 'node:test'
import { limits } from '../../shared/base/limits.ts'
import { Pins } from '../../tracker/base/pins.ts'

test('a blob is pinned for just those that pinned it, until the last of their pins is released', () => {
  const pins = new Pins()
  const unpins = [pins.pin('one', ['a', 'b']), pins.pin('one', ['a', 'b']), pins.pin('two', ['b', 'b', 'c'])]
  const seen = () =>
    [undefined, 'one', 'two'].map((owner) => [...'abc'].filter((blob) => pins.isPinned(blob, owner)).join(''))
  assert.deepEqual(seen(), ['abc', 'ab', 'bc'])
  assert.deepEqual(
    unpins.map((unpin) => (unpin(), seen())),
    [
      ['abc', 'ab', 'bc'],
      ['bc', '', 'bc'],
      ['', '', ''],
    ],
  )
})

test('a herd on one tree counts once against the limit, past which pins are refused', (t) => {
  const { pinnedBlobs } = limits
  t.after(() => Object.assign(limits, { pinnedBlobs }))
  Object.assign(limits, { pinnedBlobs: 3 })
  const pins = new Pins()
  const unpins = ['one', 'two', 'three'].map((owner) => pins.pin(owner, ['a', 'b']))
  assert.equal(pins.pin('four', ['c', 'd']), undefined)
  for (const unpin of unpins) unpin()
  assert.ok(pins.pin('four', ['c', 'd']))
})
