/** Finds the trees in the origin that a weed keeps. It fails where it cannot tell, since the weed would take their blobs. */
import { createHash } from 'node:crypto'
import { basename } from 'node:path'
import { causeOf, hasCode, PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { quote } from '../../shared/base/text.ts'
import { type Digest, digestFromBytes, type OriginPath } from '../../shared/model/ids.ts'
import { mayBeManifest } from '../../shared/model/manifest.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import { parentOf } from '../../shared/model/tree.ts'
import type { OriginIndex } from './origin-index.ts'
import { FileChanged, type Origin, type OriginFile, recordOf, statServable } from './origin.ts'
import type { Walker } from './walker.ts'

/** A file that starts as a manifest does. One that is not indexed comes with its bytes. */
export interface OriginTree {
  digest: Digest
  bytes?: Buffer
}

/** Links to directories can give a file any number of names. The shortest this many count. */
const maxNamesPerFile = 10_000
/** How often a file that changes while it is read is tried. */
const readAttempts = 3

/** The real path, and then each name that links give it. `links` has the paths of the links to each real path. */
function* namesFor(real: string, links: ReadonlyMap<string, string[]>): Generator<OriginPath> {
  const names = new Set([real])
  for (const name of names) {
    yield name as OriginPath
    for (let target = name, isTop = false; !isTop && names.size < maxNamesPerFile; target = parentOf(target)) {
      isTop = target === ''
      for (const link of links.get(target) ?? []) {
        const linked = isTop ? `${link}/${name}` : link + name.slice(target.length)
        if (linked.length <= limits.maxPathBytes) names.add(linked)
      }
    }
  }
}

function readFailure(path: string, error: unknown): PeercacheError {
  if (error instanceof PeercacheError) return error
  const place = path === '' ? 'its origin' : `${quote(path)} in its origin`
  return new PeercacheError('failed', `the tracker cannot read ${place}: ${causeOf(error)}`)
}

export class OriginTrees {
  constructor(
    private readonly origin: Origin,
    private readonly originIndex: OriginIndex,
    private readonly walker: Walker,
    private readonly signal: AbortSignal,
  ) {}

  /**
   * Those that `isKept` under any of their names. Without `thorough` it looks only at the trees that are indexed, by
   * their real paths. `step` is called as it goes, and may throw to stop it.
   */
  async *kept(
    isKept: (record: FileRecord) => boolean,
    { thorough }: { thorough: boolean },
    step: () => void,
  ): AsyncGenerator<OriginTree> {
    const { links, unindexed } = await this.#findLinksAndUnindexed(thorough, step)
    const isKeptByAnyName = (file: OriginFile, digest: Digest): boolean => {
      for (const name of namesFor(file.path, links)) if (isKept(recordOf(file, digest, name))) return true
      return false
    }
    for await (const path of this.originIndex.trees()) {
      step()
      const [file, entry] = await Promise.all([statServable(this.origin, path), this.originIndex.entry(path)]).catch(
        (error: unknown) => Promise.reject(readFailure(path, error)),
      )
      if (!entry || file?.stamp !== entry.stamp) unindexed.add(path)
      else if (isKeptByAnyName(file, entry.digest)) yield { digest: entry.digest }
    }
    for (const path of unindexed) {
      step()
      const manifest = await this.#readManifest(path)
      if (!manifest) continue
      const digest = digestFromBytes(createHash('sha256').update(manifest.bytes).digest())
      if (isKeptByAnyName(manifest.file, digest)) yield { digest, bytes: manifest.bytes }
    }
  }

  async #findLinksAndUnindexed(
    thorough: boolean,
    step: () => void,
  ): Promise<{ links: Map<string, string[]>; unindexed: Set<OriginPath> }> {
    const [links, unindexed] = [new Map<string, string[]>(), new Set<OriginPath>()]
    if (!thorough) return { links, unindexed }
    await this.walker.walkAgain(
      {
        link: async (path, resolve) => {
          // One that cannot be followed gives no name. If it leads to a part that cannot be read, the walk meets that too.
          const target = await resolve().catch((error: unknown) => {
            if (error instanceof PeercacheError) throw error
          })
          if (target !== undefined && !links.get(target)?.push(path)) links.set(target, [path])
        },
        unindexed: (path) => unindexed.add(path),
        unreadable: (path, error, size = 0) => {
          // Only root can read the lost+found at the top of a file system.
          if (size <= limits.maxManifestBytes && basename(path) !== 'lost+found') throw readFailure(path, error)
        },
      },
      step,
    )
    return { links, unindexed }
  }

  /** `undefined` if it is no manifest, has gone, or is still being written. */
  async #readManifest(path: OriginPath): Promise<{ file: OriginFile; bytes: Buffer } | undefined> {
    for (let attempt = 1; ; attempt++) {
      let file: OriginFile | undefined
      try {
        file = await this.origin.stat(path)
        if (file.size > limits.maxManifestBytes) return undefined
        const chunks: Buffer[] = []
        for await (const chunk of this.origin.stream(file, this.signal)) {
          if (chunks.length === 0 && !mayBeManifest(chunk, file.size)) return undefined
          chunks.push(Buffer.from(chunk))
        }
        return { file, bytes: Buffer.concat(chunks) }
      } catch (error) {
        if (hasCode(error, 'not-found')) return undefined
        if (!(error instanceof FileChanged)) throw readFailure(path, error)
        if (attempt < readAttempts) continue
        if (file?.refusal) return undefined
        throw readFailure(path, error)
      }
    }
  }
}
