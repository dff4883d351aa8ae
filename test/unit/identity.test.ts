import assert from 'node:assert/strict'
import { test } from 'node:test'
import { generateKeyPairFromSeed } from '@libp2p/crypto/keys'
import { createNode } from '../../shared/rpc/libp2p.ts'
import { seededBytes } from '../support/data.ts'

test('a seed gives the peer id that libp2p derives from it, so a daemon keeps its id through an upgrade', async () => {
  for (const seed of [Buffer.alloc(32), seededBytes(32, 1), seededBytes(32, 2)]) {
    const { publicKey } = await generateKeyPairFromSeed('Ed25519', seed)
    assert.equal(String((await createNode(seed)).peerId), String(publicKey))
  }
})
