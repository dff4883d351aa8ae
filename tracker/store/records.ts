import { KeyedMutex } from '../../shared/async/mutex.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import { type Alias, type Digest, formatDigest } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { SharedState, Table } from '../state/shared-state.ts'

/** A publisher's terms. */
export interface PublishTerms {
  executable: boolean
  /** Absent: kept until a weed. */
  ttlMs?: number
  /** A build tool's: kept only while it is used, and while there is room. */
  cached?: boolean
}

/** What the tracker has seen for itself of a blob's content. */
export interface ContentInfo {
  size: number
  alias?: Alias
  /** It starts as a manifest does. */
  tree?: boolean
}

/** A blob is there for as long as it is either kept or cached. */
export interface Published {
  size: number
  /** When it was last published to be kept. */
  timeMs: number
  executable: boolean
  /** Until when it is kept. Absent: until a weed. 0: it is only cached. */
  expiresMs?: number
  /** When a build tool last used it, if one has. */
  usedMs?: number
  aliases?: Alias[]
  tree?: true
}

export const published: Table<Published> = {
  name: 'published',
  rank: ({ expiresMs, usedMs = 0 }) => {
    if (expiresMs === undefined) return undefined
    return expiresMs > 0 ? { queue: 'expiry', atMs: expiresMs } : { queue: 'used', atMs: usedMs }
  },
}
/** An alias counts only while the record that it points to lists it. */
export const aliases: Table<Digest> = { name: 'alias' }

/** A later claim never takes away what an earlier one was promised: not its lifetime, and not its executable flag. */
function renewed(earlier: Published, { executable, ttlMs = Infinity, cached }: PublishTerms): Published {
  const timeMs = Date.now()
  if (cached) return { ...earlier, usedMs: timeMs }
  const expiresMs = Math.max(timeMs + ttlMs, earlier.expiresMs ?? Infinity)
  return {
    ...earlier,
    timeMs,
    executable: executable || earlier.executable,
    expiresMs: expiresMs === Infinity ? undefined : expiresMs,
  }
}

const isKept = ({ expiresMs = Infinity }: Published): boolean => expiresMs > Date.now()

export function recordOf(digest: Digest, blob: Published): FileRecord {
  const { size, executable, usedMs = 0 } = blob
  const record = { digest, size, timeMs: Math.max(blob.timeMs, usedMs), executable }
  return isKept(blob) ? record : { ...record, cached: true }
}

/** What a weed leaves of a blob. Being kept and being cached count as a record each. */
export function afterWeed(
  digest: Digest,
  blob: Published,
  isSelected: (record: FileRecord) => boolean,
): Published | undefined {
  const { size, timeMs, executable, usedMs } = blob
  const staysKept = isKept(blob) && !isSelected({ digest, size, timeMs, executable })
  const staysCached = usedMs !== undefined && !isSelected({ digest, size, timeMs: usedMs, executable, cached: true })
  if (!staysKept && !staysCached) return undefined
  if (staysKept === isKept(blob) && staysCached === (usedMs !== undefined)) return blob
  return staysKept ? { ...blob, usedMs: undefined } : { ...blob, expiresMs: 0 }
}

/** Which blobs are published, on what terms, and under which aliases. What has expired is not there. */
export class Records {
  readonly #aliasLock = new KeyedMutex()

  constructor(
    private readonly state: SharedState,
    readonly expireMs: number,
  ) {}

  isAlive(blob: Published | undefined): blob is Published {
    return (
      blob !== undefined &&
      Math.max(blob.expiresMs ?? Infinity, blob.usedMs === undefined ? 0 : blob.usedMs + this.expireMs) > Date.now()
    )
  }

  async find(digests: readonly Digest[]): Promise<(Published | undefined)[]> {
    return (await this.state.read(published, digests)).map((blob) => (this.isAlive(blob) ? blob : undefined))
  }

  async resolve(alias: Alias): Promise<FileRecord | undefined> {
    const [digest] = await this.state.read(aliases, [alias])
    const [blob] = digest ? await this.find([digest]) : []
    return digest && blob?.aliases?.includes(alias) ? recordOf(digest, blob) : undefined
  }

  /** Expired ones too. */
  all(): AsyncIterable<[Digest, Published]> {
    return this.state.scan(published) as AsyncIterable<[Digest, Published]>
  }

  /** Some that are no longer kept, or no longer cached. */
  async expired(limit: number): Promise<Digest[]> {
    const due = [
      await this.state.earliest(published, 'expiry', Date.now(), limit),
      await this.leastUsed(Date.now() - this.expireMs, limit),
    ]
    return [...new Set(due.flat().map(([digest]) => digest as Digest))]
  }

  /** Of those that are only cached. */
  leastUsed(beforeMs: number, limit: number, fromMs?: number): Promise<[Digest, Published][]> {
    return this.state.earliest(published, 'used', beforeMs, limit, fromMs) as Promise<[Digest, Published][]>
  }

  /** Notes a build tool's use of those that are there. A crash may undo that, and a full disk prevent it. */
  async use(digests: Digest[]): Promise<Map<Digest, FileRecord>> {
    const usedMs = Date.now()
    const blobs = await this.state
      .update(
        published,
        digests,
        (blob) => (this.isAlive(blob) && blob.usedMs !== usedMs ? { ...blob, usedMs } : blob),
        { durable: false },
      )
      .catch(() => this.state.read(published, digests))
    return this.#recordsOf(digests, blobs)
  }

  /** Renews those that are there, each on all the terms given for it. */
  async renew(claims: ReadonlyMap<Digest, PublishTerms[]>): Promise<Map<Digest, FileRecord>> {
    const terms = [...claims.values()]
    return this.#update([...claims.keys()], (blob, position) =>
      this.isAlive(blob) ? terms[position]?.reduce(renewed, blob) : blob,
    )
  }

  /** For blobs whose blocks are durable. */
  async add(blobs: readonly (PublishTerms & ContentInfo & { digest: Digest })[]): Promise<Map<Digest, FileRecord>> {
    const claims = new Map<Digest, (PublishTerms & ContentInfo)[]>()
    for (const blob of blobs) claims.set(blob.digest, [...(claims.get(blob.digest) ?? []), blob])
    const aliasTargets = new Map<Alias, Digest>()
    const all = [...claims.values()]
    const add = (
      earlier: Published | undefined,
      { size, alias, tree, ...terms }: PublishTerms & ContentInfo,
    ): Published => {
      const blob = renewed(
        this.isAlive(earlier) ? earlier : { size, timeMs: 0, executable: false, expiresMs: 0 },
        terms,
      )
      if (alias && !blob.aliases?.includes(alias)) blob.aliases = [...(blob.aliases ?? []), alias]
      return tree ? { ...blob, tree } : blob
    }
    return this.#aliasLock.run(
      blobs.flatMap(({ alias }) => alias ?? []),
      async () => {
        await Promise.all(
          blobs.map(async ({ alias, digest }) => {
            if (!alias) return
            const owner = (await this.resolve(alias))?.digest ?? aliasTargets.get(alias) ?? digest
            if (owner !== digest)
              throw new PeercacheError(
                'invalid',
                `${alias} already stands for other content, ${formatDigest(owner)}; use sha-256`,
              )
            aliasTargets.set(alias, digest)
          }),
        )
        const digests = [...aliasTargets.values()]
        if (aliasTargets.size > 0)
          await this.state.update(aliases, [...aliasTargets.keys()], (_, position) => digests[position])
        return this.#update([...claims.keys()], (blob, position) => all[position]?.reduce(add, blob))
      },
    )
  }

  /** Takes out what has expired of each, and lets `revise` change or end the rest. Returns those that are gone. */
  async revise(
    digests: readonly Digest[],
    revise: (digest: Digest, blob: Published) => Published | undefined,
  ): Promise<Published[]> {
    const gone = new Map<Digest, Published>()
    await this.state.update(published, digests, (blob, position) => {
      const digest = digests[position] as Digest
      const left = this.isAlive(blob)
        ? revise(digest, isKept(blob) || blob.expiresMs === 0 ? blob : { ...blob, expiresMs: 0 })
        : undefined
      gone.delete(digest)
      if (this.isAlive(left)) return left
      if (blob) gone.set(digest, blob)
      return undefined
    })
    const aliasTargets = new Map(
      [...gone].flatMap(([digest, blob]) => blob.aliases?.map((alias) => [alias, digest] as const) ?? []),
    )
    const owners = [...aliasTargets.values()]
    if (aliasTargets.size > 0) {
      await this.state.update(aliases, [...aliasTargets.keys()], (digest, position) =>
        digest === owners[position] ? undefined : digest,
      )
    }
    return [...gone.values()]
  }

  async #update(
    digests: Digest[],
    change: (blob: Published | undefined, position: number) => Published | undefined,
  ): Promise<Map<Digest, FileRecord>> {
    return this.#recordsOf(digests, await this.state.update(published, digests, change))
  }

  #recordsOf(digests: Digest[], blobs: (Published | undefined)[]): Map<Digest, FileRecord> {
    const records = new Map<Digest, FileRecord>()
    for (const [position, digest] of digests.entries()) {
      const blob = blobs[position]
      if (this.isAlive(blob)) records.set(digest, recordOf(digest, blob))
    }
    return records
  }
}
