import { randomBytes, randomUUID } from 'node:crypto'
import { dirname, join, resolve } from 'node:path'
import { isAbsent, systemCode } from '../../shared/base/errors.ts'
import { dataDirectoryMode } from '../../shared/io/data-directory.ts'
import type { Disk } from '../../shared/io/disk.ts'
import { type Digest, isDigest } from '../../shared/model/ids.ts'
import { blobPathIn, packPathIn } from '../../shared/socket/local-api.ts'
import type { BlobMetadata } from './blob-metadata.ts'

function namesIn(disk: Disk, directory: string): Promise<string[]> {
  return disk.readdir(directory).catch((error: unknown) => {
    if (isAbsent(error)) return []
    throw error
  })
}

async function digestsIn(disk: Disk, directory: string, prefix = ''): Promise<Digest[]> {
  return (await namesIn(disk, directory)).filter((name) => isDigest(name) && name.startsWith(prefix)) as Digest[]
}

export const directories = ['blobs', 'partial', 'drafts']

/** The paths in an agent's data directory. */
export class Layout {
  readonly root: string
  readonly blobs: string

  constructor(
    private readonly disk: Disk,
    data: string,
  ) {
    this.root = resolve(data)
    this.blobs = join(this.root, 'blobs')
  }

  /** Creates the directories. It empties `drafts/`, since staging files that a crash left there are of no use. */
  async prepare(): Promise<void> {
    await this.disk.rm(join(this.root, 'drafts'), { recursive: true, force: true })
    await this.makeDirectories()
  }

  /** Creates any directory that is missing, in place of whatever else has its name. */
  async makeDirectories(): Promise<void> {
    await this.disk.mkdir(this.root, { recursive: true, mode: dataDirectoryMode })
    for (const name of directories) await this.#makeDirectory(join(this.root, name))
  }

  /** Likewise creates the directory of a blob's file. */
  async makeDirectoryOf(digest: Digest): Promise<void> {
    await this.#makeDirectory(this.blobs)
    await this.#makeDirectory(dirname(this.blob(digest)))
  }

  async #makeDirectory(path: string): Promise<void> {
    await this.disk.mkdir(path, { recursive: true }).catch(async (error: unknown) => {
      if (systemCode(error) !== 'EEXIST') throw error
      await this.disk.rm(path, { force: true })
      await this.disk.mkdir(path, { recursive: true })
    })
  }

  /** Runs `use`. If another program has removed a directory that it needs, this makes the directory and runs it again. */
  withDirectories<T>(use: () => Promise<T>): Promise<T> {
    return use().catch(async (error: unknown) => {
      if (!isAbsent(error)) throw error
      await this.makeDirectories()
      return use()
    })
  }

  blob(digest: Digest): string {
    return blobPathIn(this.blobs, digest)
  }

  pack(name: string): string {
    return packPathIn(this.blobs, name)
  }

  /** Returns the path of the file that has a blob's bytes: its own, or a pack. */
  fileOf({ digest, pack }: BlobMetadata): string {
    return pack === undefined ? this.blob(digest) : this.pack(pack)
  }

  newPackName(): string {
    return randomBytes(8).toString('hex')
  }

  partial(digest: Digest): string {
    return join(this.root, 'partial', digest)
  }

  newStagingFile(): string {
    return join(this.root, 'drafts', randomUUID())
  }

  /** Returns the digests of the blobs on disk. It reads only directories, and does not stat or open any file. */
  async listBlobs(): Promise<Set<Digest>> {
    const shards = (await this.disk.readdir(this.blobs)).filter((name) => /^[0-9a-f]{2}$/.test(name))
    return new Set(
      (await Promise.all(shards.map((shard) => digestsIn(this.disk, join(this.blobs, shard), shard)))).flat(),
    )
  }

  async listPacks(): Promise<string[]> {
    return (await namesIn(this.disk, dirname(this.pack('name')))).filter((name) => /^[0-9a-f]{16}$/.test(name))
  }

  /** Returns the paths of the staging files, the partial files, the blobs and the packs, in that order. */
  async listFiles(): Promise<string[]> {
    const drafts = join(this.root, 'drafts')
    return [
      ...(await namesIn(this.disk, drafts)).map((name) => join(drafts, name)),
      ...(await this.listPartials()).map((digest) => this.partial(digest)),
      ...[...(await this.listBlobs())].map((digest) => this.blob(digest)),
      ...(await this.listPacks()).map((name) => this.pack(name)),
    ]
  }

  listPartials(): Promise<Digest[]> {
    return digestsIn(this.disk, join(this.root, 'partial'))
  }
}
