import assert from 'node:assert/strict'
import { test } from 'node:test'
import { Syncer } from '../../agent/cache/syncer.ts'
import { KeyedMutex } from '../../shared/async/mutex.ts'
import { systemError } from '../../shared/base/errors.ts'

test('a file that cannot be opened for lack of descriptors is kept, and is synced later', async (t) => {
  const [entry, events, failures] = [{ digest: 'one' }, [], ['EMFILE', undefined, 'EIO']]
  const open = async () => {
    const code = failures.shift()
    if (code) throw systemError(code)
    return { sync() {}, close() {} }
  }
  const syncer = new Syncer({
    bulkMode: { isActive: false },
    disk: { open },
    entries: { isCurrent: () => true },
    evictor: { dropUnwritten: (_, cause) => events.push(cause) },
    index: { save: () => events.push('synced') },
    layout: { fileOf: String },
    lock: new KeyedMutex(),
    packs: { of: () => undefined },
  })
  t.after(() => syncer.close())
  for (let attempt = 0; attempt < 3; attempt++) await syncer.syncNow(entry)
  assert.deepEqual(events, ['synced', 'input/output error'])
})
