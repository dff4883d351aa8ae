import assert from 'node:assert/strict'
import { test } from 'node:test'
import { Space } from '../../agent/cache/space.ts'

function spaceWith(maxBytes, names) {
  const space = new Space(maxBytes)
  return [space, ...[...names].map((name) => space.add(name, 10))]
}

const victims = (space, ...need) =>
  space
    .victims(...need)
    .map(({ digest }) => digest)
    .join('')

test('victims are the least recently used that are not in use, and no more than the size or the floor needs', () => {
  const [space, a, b] = spaceWith(50, 'abcd')
  space.use(a)
  space.pin(b)
  assert.deepEqual(
    [victims(space, 10, Infinity), victims(space, 21, Infinity), victims(space, 10, 5), victims(space, 0, -100)],
    ['', 'cd', 'c', 'cda'],
  )
  assert.deepEqual([space.canFit(40, Infinity), space.canFit(41, Infinity), space.canFit(40, 9)], [true, false, false])
})

test('a file that is removed while in use counts until its last user leaves', () => {
  const [space, a] = spaceWith(50, 'ab')
  const unpins = [space.pin(a), space.pin(a)]
  space.remove(a)
  assert.deepEqual(
    unpins.map((unpin) => (unpin(), space.usedBytes)),
    [20, 10],
  )
})
