import { PeercacheError } from '../../../shared/base/errors.ts'
import { limits } from '../../../shared/base/limits.ts'
import type { Tree } from '../../../shared/model/tree.ts'
import type { CheckoutClient } from '../../tree/checkout.ts'
import type { Client } from './request-handler.ts'

const encodedTrees = new WeakMap<Tree, Buffer>()

/** The messages of a checkout, as `Operations` in local-api.ts describes them. */
export function checkoutClient(client: Client): CheckoutClient {
  async function receiveAnswer(offered: ReadonlySet<number>): Promise<{ blobs: number[]; foreign?: boolean }> {
    const answer = await client.receive()
    if (answer.type === 'want' && Array.isArray(answer.blobs) && answer.blobs.every((blob) => offered.has(blob)))
      return answer
    throw new PeercacheError('invalid', 'the reply to an offer must list the wanted blobs from that offer')
  }
  return {
    async begin(tree, cache) {
      const bytes = encodedTrees.get(tree) ?? Buffer.from(JSON.stringify(tree))
      encodedTrees.set(tree, bytes)
      for (let at = 0; at < bytes.length; at += limits.maxBlockBytes)
        await client.send({ type: 'data' }, bytes.subarray(at, at + limits.maxBlockBytes))
      await client.send({ type: 'tree', cache })
      return { isOwner: (await receiveAnswer(new Set())).foreign !== true }
    },
    offer: (blobs, modes) => client.send({ type: 'offer', blobs, modes }),
    wanted: async (offered) => (await receiveAnswer(offered)).blobs,
    write: (blob, bytes) => client.send({ type: 'data', blob }, bytes),
  }
}
