import { FairQueue } from '../../shared/async/fair-queue.ts'
import { limits } from '../../shared/base/limits.ts'
import type { IngestSlot } from '../base/ingests.ts'
import type { OpenedFile } from '../origins/origin.ts'
import type { RemoteFile } from '../origins/remote-origin.ts'
import type { RemoteTarget } from './upstreams.ts'

/** A layer's permit to be fetched. */
export interface LayerPermit {
  /** Returns the same file, and lets the next layer begin once little of it is left to read and to send. */
  watch: (opened: OpenedFile<RemoteFile>) => OpenedFile<RemoteFile>
  /** Lets the next layer begin, unless `watch` is about to. Call it when the fetch has ended, in whatever way. */
  release: () => void
}

const unqueued: LayerPermit = { watch: (opened) => opened, release: () => undefined }

/**
 * Has the layers of each repository fetched and sent one at a time. No client gets a layer before all of it has been checked,
 * so layers that shared a link would all become usable at the end. This way each can be unpacked while the next comes.
 */
export class LayerQueue {
  readonly #slots = new FairQueue({ slots: Infinity, slotsEach: 1 })

  constructor(private readonly signal: AbortSignal) {}

  /** Waits for the layers before this one, for `limits.layerWaitMs` at most. Any other file does not wait. */
  async acquire({ blobRepository, upstream }: RemoteTarget, ingest: IngestSlot): Promise<LayerPermit> {
    if (blobRepository === undefined) return unqueued
    const { signal } = this
    const freeSlot = await this.#slots
      .acquire(signal, `${upstream.config.name}/${blobRepository}`, limits.layerWaitMs)
      .catch(() => undefined)
    if (!freeSlot) return unqueued

    let isReleasing = false
    const releaseOnceSent = (bytes: number): void => {
      if (isReleasing) return
      isReleasing = true
      void Promise.resolve(ingest.current?.whenSent(bytes, signal)).then(freeSlot, freeSlot)
    }
    async function* watched({ file, chunks }: OpenedFile<RemoteFile>): AsyncGenerator<Buffer> {
      // A layer of unknown size holds up no other.
      const nearEnd = (file.size ?? 0) - limits.layerOverlapBytes
      let readBytes = 0
      if (nearEnd < 0) releaseOnceSent(0)
      for await (const chunk of chunks) {
        if ((readBytes += chunk.length) > nearEnd) releaseOnceSent(nearEnd)
        yield chunk
      }
    }
    return { watch: (opened) => ({ ...opened, chunks: watched(opened) }), release: () => releaseOnceSent(0) }
  }
}
