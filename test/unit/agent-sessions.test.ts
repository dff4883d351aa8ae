import assert from 'node:assert/strict'
import { test } from 'node:test'
import { Sessions } from '../../agent/tracker-client/sessions.ts'
import { systemError } from '../../shared/base/errors.ts'
import { quietLog } from '../support/data.ts'

test('an agent whose change of id has failed tries again when the tracker next says that the id is in use', async (t) => {
  const connection = { call: async () => ({ idInUse: true }), close() {} }
  const changeIdentity = t.mock.fn(() => Promise.reject(systemError('EMFILE')))
  const network = { id: 'taken', changeIdentity, dialTracker: async () => ({ connection }) }
  const sessions = new Sessions(network, [{ host: 'tracker', port: 1 }], quietLog)
  t.after(() => sessions.close())
  await sessions.start({ describeSelf: () => ({}), newIdentitySeed: async () => Buffer.alloc(32) }, 10_000)
  assert.equal(changeIdentity.mock.callCount(), 1)
  await sessions.attempted.wait(t.signal, 10_000)
  assert.equal(changeIdentity.mock.callCount(), 2)
})
