import { FairQueue } from '../../shared/async/fair-queue.ts'
import { limits } from '../../shared/base/limits.ts'
import type { OpenedFile } from '../origins/origin.ts'
import type { RemoteFile } from '../origins/remote-origin.ts'
import type { RemoteTarget } from './upstreams.ts'

/**
 * Has the layers of each repository fetched one at a time. No client gets a layer before all of it has been checked, so
 * layers that shared the link would all become usable at the end. This way each can be unpacked while the next comes.
 */
export class LayerQueue {
  readonly #slots = new FairQueue({ slots: Infinity, slotsEach: 1 })

  /**
   * Waits for the layers before this one, for `limits.layerWaitMs` at most. Any other file does not wait. It resolves with
   * a function that lets the next layer begin, which may be called more than once.
   */
  async acquire({ blobRepository, upstream }: RemoteTarget, signal: AbortSignal): Promise<() => void> {
    let release =
      blobRepository === undefined
        ? undefined
        : await this.#slots
            .acquire(signal, `${upstream.config.name}/${blobRepository}`, limits.layerWaitMs)
            .catch(() => undefined)
    return () => {
      release?.()
      release = undefined
    }
  }
}

/**
 * Yields a file's chunks, and calls `release` once little of it is left, or at once if its size is unknown. The link then
 * stays busy while this layer is synced and the next one is requested.
 */
export async function* releasingNearEnd(
  { file, chunks }: OpenedFile<RemoteFile>,
  release: () => void,
): AsyncGenerator<Buffer> {
  let leftBytes = file.size ?? 0
  if (leftBytes < limits.layerOverlapBytes) release()
  for await (const chunk of chunks) {
    if ((leftBytes -= chunk.length) < limits.layerOverlapBytes) release()
    yield chunk
  }
}
