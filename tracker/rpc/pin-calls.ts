import { onAbort } from '../../shared/async/waiting.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { digestFromBytes } from '../../shared/model/ids.ts'
import type { Handlers } from '../../shared/rpc/connection.ts'
import type { Member } from '../../shared/rpc/network.ts'
import { boundedBatch } from '../../shared/wire/codec.ts'
import type { TrackerDeps } from './context.ts'

/** The calls by which an agent keeps a tree's blobs fetchable. Its pins are released when its connection closes. */
export function pinCalls({ pins }: Pick<TrackerDeps, 'pins'>, member: Member): Handlers {
  const unpins = new Map<number, (() => void)[]>()
  let requests = 0

  function release(pin: number): void {
    const released = unpins.get(pin) ?? []
    unpins.delete(pin)
    requests -= released.length
    for (const unpin of released) unpin()
  }
  onAbort(member.connection.closed, () => [...unpins.keys()].forEach(release))

  return {
    pinBlobs: ({ pin, digests }, { signal }) => {
      signal.throwIfAborted()
      const pinned = boundedBatch(digests).map(digestFromBytes)
      const unpin = requests < limits.pinRequestsEach ? pins.pin(member.id, pinned) : undefined
      if (!unpin) throw new PeercacheError('full', 'too many blobs are pinned')
      requests++
      if (!unpins.get(pin)?.push(unpin)) unpins.set(pin, [unpin])
      return {}
    },

    unpinBlobs: ({ pin }) => {
      release(pin)
      return {}
    },
  }
}
