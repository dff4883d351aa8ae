import { inPages } from '../../shared/async/batches.ts'
import { limits } from '../../shared/base/limits.ts'
import { type Digest, digestToBytes } from '../../shared/model/ids.ts'
import type { RpcConnection } from '../../shared/rpc/connection.ts'
import type { Sessions } from '../tracker-client/sessions.ts'

/**
 * Asks the trackers to keep the blobs fetchable, even if they are weeded or expire, until the returned function is
 * called. It does not wait for an answer. If a tracker refuses or does not support the call, the blobs are only left
 * unprotected.
 */
export function pinAtTrackers(
  sessions: Pick<Sessions, 'ring'>,
  digests: readonly Digest[],
  nextPinId: () => number,
): () => void {
  let current: { ring: Sessions['ring']; unpin: () => void } | undefined

  function sendPins(): void {
    const { ring } = sessions
    if (ring === current?.ring) return
    const [pin, shares] = [nextPinId(), new Map<RpcConnection, Digest[]>()]
    for (const digest of digests) {
      const connection = ring.firstFor(digest)?.connection
      if (connection && !shares.get(connection)?.push(digest)) shares.set(connection, [digest])
    }
    const pinning = Promise.allSettled(
      [...shares].flatMap(([connection, share]) =>
        [...inPages(share, limits.maxBatchIds)].map((page) =>
          connection.call('pinBlobs', { pin, digests: page.map(digestToBytes) }),
        ),
      ),
    )
    const unpin = (): void =>
      void pinning.then(() =>
        Promise.allSettled([...shares.keys()].map((connection) => connection.call('unpinBlobs', { pin }))),
      )
    void pinning.then(current?.unpin)
    current = { ring, unpin }
  }

  // A new session knows nothing of the pins, so they are sent again whenever the sessions change.
  const timer = setInterval(sendPins, limits.pollMs).unref()
  // The fetch's first requests go out before the pins, which would otherwise delay them.
  const first = setTimeout(sendPins, 0)
  return () => {
    clearTimeout(first)
    clearInterval(timer)
    current?.unpin()
  }
}
