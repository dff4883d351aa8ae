import { randomBytes, randomUUID } from 'node:crypto'
import { dirname, join, resolve } from 'node:path'
import { ignoreAbsent } from '../../shared/base/errors.ts'
import type { Disk } from '../../shared/io/disk.ts'
import type { Digest } from '../../shared/model/ids.ts'
import { blobPathIn, packPathIn } from '../../shared/socket/local-api.ts'
import type { BlobMetadata } from './cache-index.ts'

async function digestsIn(disk: Disk, directory: string, prefix = ''): Promise<Digest[]> {
  return (await disk.readdir(directory)).filter(
    (name) => /^[0-9a-f]{64}$/.test(name) && name.startsWith(prefix),
  ) as Digest[]
}

/** The paths in an agent's data directory. */
export class Layout {
  readonly blobs: string

  private constructor(
    private readonly disk: Disk,
    readonly root: string,
  ) {
    this.blobs = join(root, 'blobs')
  }

  /** Creates the directories. It empties `drafts/`, since staging files that a crash left there are of no use. */
  static async prepare(disk: Disk, data: string): Promise<Layout> {
    const root = resolve(data)
    await disk.rm(join(root, 'drafts'), { recursive: true, force: true })
    for (const name of ['blobs', 'partial', 'drafts']) await disk.mkdir(join(root, name), { recursive: true })
    return new Layout(disk, root)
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
    const names = await this.disk.readdir(dirname(this.pack('name'))).catch(ignoreAbsent)
    return names?.filter((name) => /^[0-9a-f]{16}$/.test(name)) ?? []
  }

  listPartials(): Promise<Digest[]> {
    return digestsIn(this.disk, join(this.root, 'partial'))
  }
}
