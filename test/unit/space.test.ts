import assert from 'node:assert/strict'
import { test } from 'node:test'
import { Space } from '../../agent/cache/space.ts'

function spaceWith(maxBytes, names) {
  const space = new Space(maxBytes)
  return [space, ...[...names].map((name) => space.add(name, 10))]
}

const room = (bytes, inodes = 0) => ({ bytes, inodes })
const victims = (space, bytes, spareBytes, inodes = 0, spareInodes = Infinity) =>
  space
    .victims(room(bytes, inodes), room(spareBytes, spareInodes))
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
  const shortage = (bytes, spareBytes) => space.shortage(room(bytes), room(spareBytes))
  assert.deepEqual([shortage(40, Infinity), shortage(41, Infinity), shortage(40, 9)], [undefined, 'max-size', 'bytes'])
})

test('each victim frees one inode', () => {
  const [space, a] = spaceWith(1000, 'abcd')
  space.pin(a)
  assert.deepEqual(
    [victims(space, 1, 100, 2, 2), victims(space, 1, 100, 2, 1), victims(space, 0, 100, 0, -2)],
    ['', 'b', 'bc'],
  )
  const shortage = (inodes) => space.shortage(room(1, inodes), room(100, 1))
  assert.deepEqual([shortage(4), shortage(5)], [undefined, 'inodes'])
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
