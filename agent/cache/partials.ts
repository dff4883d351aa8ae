import { rename, rm, stat } from 'node:fs/promises'
import type { Digest } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { HotBlocks } from './hot-blocks.ts'
import { diskBytesOf } from './inventory.ts'
import type { Layout } from './layout.ts'
import type { Mover } from './digest-lock.ts'
import { PartialFile } from './partial-file.ts'
import { cacheFault, type Quota } from './quota.ts'
import type { Claim } from './space.ts'

/** The files of downloads, under way or left unfinished. */
export class Partials {
  readonly #claims = new Map<Digest, Claim>()

  constructor(
    private readonly layout: Layout,
    private readonly quota: Quota,
    private readonly mover: Mover,
    private readonly hot: HotBlocks,
  ) {}

  has(digest: Digest): boolean {
    return this.#claims.has(digest)
  }

  /** One that was there at the start. */
  found(digest: Digest, diskBytes: number): void {
    this.#claims.set(digest, this.quota.space.add(digest, this.quota.costOf(diskBytes)))
  }

  /** Takes over a damaged blob's file, to resume from. */
  adopt(digest: Digest, claim: Claim): Promise<void> {
    this.#claims.set(digest, claim)
    return this.mover.tidy(digest, () => rename(this.layout.blob(digest), this.layout.partial(digest)))
  }

  /** Its file has become a blob. */
  forget(digest: Digest, claim: Claim): void {
    if (this.#claims.get(digest) === claim) this.#claims.delete(digest)
  }

  /** Takes room for all of the blob, or throws a `CacheRefusal`. It resumes from what is there of it. */
  async open({ digest, size }: FileRecord): Promise<PartialFile> {
    const claim = this.#claims.get(digest) ?? this.quota.space.add(digest, 0)
    const reservation = this.quota.reserve(claim)
    this.#claims.set(digest, claim)
    this.quota.space.use(claim)
    try {
      await reservation.extendTo(size)
      return await this.mover.run(digest, () =>
        PartialFile.open(this.layout.partial(digest), size, reservation, this.hot),
      )
    } catch (error) {
      await this.evict(claim).finally(reservation.release)
      return cacheFault(error)
    }
  }

  /** Like `open`, for a file that is the caller's alone, and that goes when it is closed unless it has been committed. */
  async openScratch(size: number): Promise<PartialFile> {
    const reservation = this.quota.reserve(this.quota.space.add(undefined, 0))
    try {
      await reservation.extendTo(size)
      return await PartialFile.create(this.layout.newDraft(), reservation, this.hot)
    } catch (error) {
      this.quota.space.remove(reservation.claim)
      reservation.release()
      return cacheFault(error)
    }
  }

  /** What is left unfinished then counts only for what it has written, and must find room again to resume. */
  async close(partial: PartialFile): Promise<void> {
    const { claim, release } = partial.reservation
    const isLeftover = (): boolean =>
      claim.digest !== undefined && this.#claims.get(claim.digest) === claim && claim.pins === 1
    await partial.close()
    if (claim.digest === undefined) {
      await rm(partial.path, { force: true }).catch(() => undefined)
      this.quota.space.remove(claim)
    }
    const stats = isLeftover() ? await stat(partial.path).catch(() => undefined) : undefined
    if (stats && isLeftover())
      this.quota.space.resize(claim, Math.min(claim.bytes, this.quota.costOf(diskBytesOf(stats))))
    release()
  }

  /** Removes what unfinished downloads have left. */
  async dropLeftovers(): Promise<void> {
    await Promise.all([...this.#claims.values()].filter(({ pins }) => pins === 0).map((claim) => this.evict(claim)))
  }

  /** Does nothing for a claim that is no longer a partial file's. */
  async evict(claim: Claim): Promise<void> {
    const { digest } = claim
    if (!digest || this.#claims.get(digest) !== claim) return
    this.#claims.delete(digest)
    await this.quota.vacate(claim, () =>
      this.mover.tidy(digest, () => rm(this.layout.partial(digest), { force: true })),
    )
  }
}
