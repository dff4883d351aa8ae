import assert from 'node:assert/strict'
import { test } from 'node:test'
import { limits } from '../../shared/base/limits.ts'
import { Chains } from '../../tracker/swarm/chains.ts'
import { HolderTable } from '../../tracker/swarm/holders.ts'
import { seededRandom } from '../support/data.ts'

/** Agents are named by letters, and a capital is in another zone. `join` returns the sender's name, or '-' for no place. */
function swarm({ complete = '', blocks = 1000, zones = false } = {}) {
  const holders = new HolderTable(3, seededRandom(1))
  const chains = new Chains(holders)
  const register = (id) => holders.register(id, { host: id, port: 1 }, zones ? String(id < 'a') : '')
  for (const id of complete) {
    register(id)
    holders.have(id, 'd')
  }
  const join = (id) => {
    register(id)
    holders.join(id, 'd')
    const place = chains.join(id, 'd', blocks, true)
    return place ? (place.sender?.id ?? 'tracker') : '-'
  }
  return { holders, chains, join, joinAll: (ids) => [...ids].map(join).join(' ') }
}

test('a herd forms one chain from the tracker, no longer than its blob makes worthwhile', () => {
  assert.equal(swarm().joinAll('abcd'), 'tracker a b c')
  assert.equal(swarm({ blocks: 3 * limits.blocksPerChainMember }).joinAll('abcd'), 'tracker a b -')
})

test('each complete holder starts a chain, the shortest grows first, and the tracker sends nothing', () => {
  const senders = swarm({ complete: 'xy' }).joinAll('abcd').split(' ')
  assert.deepEqual(
    [senders.slice(0, 2).sort(), senders.slice(2).sort()],
    [
      ['x', 'y'],
      ['a', 'b'],
    ],
  )
})

test('nobody is sent a stream by an agent that is delisted, gone or in another zone', () => {
  const delisted = swarm()
  delisted.join('a')
  delisted.holders.setDelisted('a', 'd', true)
  assert.equal(delisted.join('b'), '-')

  const gone = swarm()
  gone.joinAll('ab')
  gone.holders.remove('b')
  assert.equal(gone.join('c'), 'a')

  assert.equal(swarm({ zones: true }).joinAll('aAb'), 'tracker - a')
})

test('once a member has asked the tracker for blocks, it ends its stream and starts no other', () => {
  const { holders, chains, join } = swarm()
  join('a')
  holders.register('m', { host: 'm', port: 1 })
  holders.join('m', 'd')
  assert.ok(holders.mayStream('a', 'd'))
  holders.seed('m', 'd', { first: 0, end: 1 })
  assert.ok(!holders.mayStream('a', 'd'))
  chains.leave('a', 'd')
  assert.equal(join('b'), '-')
})
