import assert from 'node:assert/strict'
import fs from 'node:fs/promises'
import { syncBuiltinESMExports } from 'node:module'
import { test } from 'node:test'
import { Syncer } from '../../agent/cache/syncer.ts'
import { KeyedMutex } from '../../shared/async/waiting.ts'
import { systemError } from '../../shared/base/errors.ts'

test('a file that cannot be opened for lack of descriptors is kept, and is synced later', async (t) => {
  const [file, events] = [{ digest: 'one' }, []]
  const onFailed = async (_, { code }) => events.push(code)
  const syncer = new Syncer(
    new KeyedMutex(),
    () => process.execPath,
    () => events.push('synced'),
    onFailed,
    () => false,
  )
  t.after(() => syncer.close())
  const { mock } = t.mock.method(fs, 'open', fs.open)
  syncBuiltinESMExports()
  mock.mockImplementationOnce(() => Promise.reject(systemError('EMFILE')), 0)
  mock.mockImplementationOnce(() => Promise.reject(systemError('EIO')), 2)
  for (let attempt = 0; attempt < 3; attempt++) await syncer.syncNow(file)
  assert.deepEqual(events, ['synced', 'EIO'])
})
