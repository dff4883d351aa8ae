import { mapConcurrently } from '../../shared/async/concurrency.ts'
import { unlessAborted } from '../../shared/async/waiting.ts'
import { causeOf, isLocalShortage } from '../../shared/base/errors.ts'
import type { Log } from '../../shared/base/log.ts'
import type { Disk } from '../../shared/io/disk.ts'
import { readInto, withFile } from '../../shared/io/files.ts'
import type { IncomingBlock } from '../../shared/model/incoming-block.ts'
import type { RequestContext } from '../base/request-context.ts'
import { ignoreLost, isIntact } from './cache-reader.ts'
import type { DigestLock } from './digest-lock.ts'
import type { CachedBlob, CacheEntries } from './entries.ts'
import type { Evictor } from './evictor.ts'
import type { Layout } from './layout.ts'
import type { Pack, Packs } from './packs.ts'
import type { Quota } from './quota.ts'
import type { Syncer } from './syncer.ts'

interface UnpackerDeps {
  disk: Disk
  entries: CacheEntries
  evictor: Pick<Evictor, 'markCorrupt' | 'removePack'>
  layout: Layout
  lock: DigestLock
  log: Log
  packs: Packs
  quota: Quota
  syncer: Pick<Syncer, 'add'>
}

/** One pack is read while another's files are written. */
const packsAtOnce = 2

/** Gives the blobs of a pack each a file of its own, and deletes the pack. If the files cannot be written, the blobs stay. */
export class Unpacker {
  readonly #running = new Map<Pack, Promise<void>>()
  #isClosed = false

  constructor(private readonly deps: UnpackerDeps) {}

  /** Unpacks the packs that these blobs are in, for a caller that needs a blob's own path. */
  async unpack(entries: readonly (CachedBlob | undefined)[], { advance, signal }: RequestContext): Promise<void> {
    const packs = new Set(entries.flatMap((entry) => (entry && this.deps.packs.of(entry)) ?? []))
    await mapConcurrently([...packs], packsAtOnce, async (pack) => {
      await unlessAborted(this.#unpackOnce(pack), signal)
      advance({ phase: 'checking', doneBytes: 0, totalBytes: 0 })
    })
  }

  /**
   * Unpacks the packs that blobs have left, which frees those blobs' space. It evicts such a pack that it cannot unpack,
   * unless one of its blobs is in use. It never rejects.
   */
  async reclaim(onProgress?: () => void): Promise<void> {
    for (const pack of this.deps.packs.all().filter(({ hasDeadSpace }) => hasDeadSpace)) {
      await this.#unpackOnce(pack)
      onProgress?.()
    }
  }

  async close(): Promise<void> {
    this.#isClosed = true
    await Promise.all(this.#running.values())
  }

  #unpackOnce(pack: Pack): Promise<void> {
    const running = this.#running.get(pack) ?? this.#unpack(pack).finally(() => this.#running.delete(pack))
    this.#running.set(pack, running)
    return running
  }

  async #unpack(pack: Pack): Promise<void> {
    const { evictor, log, packs } = this.deps
    if (this.#isClosed || !packs.has(pack)) return
    const members = packs.membersOf(pack)
    try {
      if (members.length > 0) await this.#moveToFiles(pack, members)
    } catch (error) {
      if (!pack.hasDeadSpace || pack.allocation.pins > 0 || isLocalShortage(error)) return
      log.warn({ pack: pack.name, cause: causeOf(error) }, 'cannot unpack cached files; evicting them')
    }
    await evictor.removePack(pack)
  }

  async #moveToFiles(pack: Pack, members: CachedBlob[]): Promise<void> {
    const { disk, entries, layout, lock, quota, syncer } = this.deps
    const [reservation, unpin] = [quota.reserve(), quota.space.pin(pack.allocation)]
    const move = async (): Promise<void> => {
      const { intact, blocks } = await this.#readMembers(pack)
      const paths = intact.map(({ digest }) => layout.blob(digest))
      const written = await disk.writeFiles({ paths, counts: paths.map(() => 1) }, blocks)
      if ('wrong' in written) throw new Error('a block has the wrong length')
      const removedMeanwhile = paths.filter((_, at) => !entries.isCurrent(intact[at] as CachedBlob))
      quota.space.resize(reservation.allocation, 0)
      quota.space.resize(pack.allocation, quota.costOf(pack.bytes))
      pack.hasDeadSpace = true
      intact.forEach((entry, at) => {
        if (!entries.isCurrent(entry)) return
        entries.moveToFile(entry, quota.space.add(entry.digest, quota.costOf(entry.size)), written.timesMs[at] ?? NaN)
        syncer.add(entry)
      })
      for (const path of removedMeanwhile) await disk.rm(path, { force: true })
    }
    try {
      // The files take over the pack's allocation, so only the pack itself needs more.
      await reservation.extendTo(pack.bytes, members.length)
      const digests = members.map(({ digest }) => digest)
      await lock.run(digests, move)
    } finally {
      quota.space.remove(reservation.allocation)
      reservation.release()
      unpin()
    }
  }

  /** Reads and checks the pack's blobs. It drops the damaged ones from the cache. */
  async #readMembers(pack: Pack): Promise<{ intact: CachedBlob[]; blocks: IncomingBlock[] }> {
    const { disk, evictor, layout, packs } = this.deps
    const bytes = await withFile(disk, layout.pack(pack.name), 'r', (file) =>
      readInto(file, 0, Buffer.allocUnsafe(pack.bytes)),
    ).catch(ignoreLost)
    const [intact, blocks] = [[] as CachedBlob[], [] as IncomingBlock[]]
    for (const entry of packs.membersOf(pack)) {
      const content = bytes?.subarray(entry.offset, entry.offset + entry.size)
      if (content && isIntact(entry, content)) {
        intact.push(entry)
        blocks.push({ bytes: content, length: entry.size, hash: '', isWritten: false })
      } else {
        void evictor.markCorrupt(entry, content ? 'damaged' : 'missing')
      }
    }
    return { intact, blocks }
  }
}
