import assert from 'node:assert/strict'
import { test } from 'node:test'
import { DescriptorCache } from '../../agent/cache/descriptor-cache.ts'
import { Notifier } from '../../shared/async/notifier.ts'

function setUp(t) {
  t.mock.timers.enable({ apis: ['setTimeout'] })
  const [open, opened, changed] = [new Set(), [], new Notifier()]
  const openSync = (path) => {
    open.add(path)
    opened.push(path)
    return { read: (position, into) => into.write(`${path}@${position}`), close: () => assert.ok(open.delete(path)) }
  }
  const layout = { fileOf: ({ digest, pack }) => pack ?? digest }
  const cache = new DescriptorCache({ openSync, mostOpenFiles: () => 16 }, { changed }, layout)
  const read = (digest, place = { offset: 0 }) => {
    const into = Buffer.alloc(16)
    return into.toString('latin1', 0, cache.read({ digest, ...place }, into))
  }
  return { open, opened, changed, read }
}

test("files are kept open within an eighth of the process's descriptors, and for a few seconds", (t) => {
  const { open, opened, read } = setUp(t)
  assert.deepEqual([...'abcabc'].map((digest) => read(digest)).join(), 'a@0,b@0,c@0,a@0,b@0,c@0')
  assert.deepEqual([opened.join(), [...open].join()], ['a,b,c,c', 'a,b'])
  t.mock.timers.tick(5000)
  assert.equal(open.size, 0)
})

test('a file is closed when its blob leaves the cache, and a pack is never kept open', (t) => {
  const { changed, open, read } = setUp(t)
  assert.deepEqual([read('a'), read('b', { pack: 'pack', offset: 7 })], ['a@0', 'pack@7'])
  changed.emit('a')
  assert.equal(open.size, 0)
})
