import assert from 'node:assert/strict'
import { test } from 'node:test'
import { Ring } from '../../shared/model/rendezvous.ts'
import { hexOf } from '../support/data.ts'

const shard = (host, weight = 1) => ({ host, port: 7420, weight })
const digests = Array.from({ length: 20_000 }, (_, number) => hexOf(String(number)))
const hostsOf = (ring, digest) => ring.preferenceListFor(digest).map(({ host }) => host)

test("each tracker comes first for its weight's share, and its fallbacks are spread evenly", () => {
  const ring = new Ring([shard('a'), shard('b'), shard('c', 2), shard('d', 4)])
  for (const { host, weight } of ring.members) {
    const share = digests.filter((digest) => ring.firstFor(digest).host === host).length / digests.length
    assert.ok(Math.abs(share - weight / 8) < 0.01, `${host}: ${share}`)
  }
  const seconds = digests
    .map((digest) => hostsOf(ring, digest))
    .filter(([first]) => first === 'd')
    .map(([, second]) => second)
  assert.ok(Math.abs(seconds.filter((host) => host === 'a').length / seconds.length - 1 / 4) < 0.02)
})

test("adding a tracker leaves the others' order as it was, whatever order they are given in", () => {
  const [before, after] = [
    new Ring([shard('a'), shard('b', 3), shard('c')]),
    new Ring([shard('new', 2), shard('c'), shard('b', 3), shard('a')]),
  ]
  for (const digest of digests)
    assert.deepEqual(
      hostsOf(after, digest).filter((host) => host !== 'new'),
      hostsOf(before, digest),
    )
})

test('the preference lists are those that the protocol states', () => {
  const ring = new Ring([shard('a'), shard('b'), shard('c', 2)])
  assert.equal(
    digests
      .slice(0, 8)
      .map((digest) => hostsOf(ring, digest).join(''))
      .join(' '),
    'bca bac cab cba bca cab cab abc',
  )
})
