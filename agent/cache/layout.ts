import { randomUUID } from 'node:crypto'
import { mkdir, readdir, rm } from 'node:fs/promises'
import { join, resolve } from 'node:path'
import type { Digest } from '../../shared/model/ids.ts'
import { blobPathIn } from '../../shared/socket/local-api.ts'

async function digestsIn(directory: string, start = ''): Promise<Digest[]> {
  return (await readdir(directory)).filter((name) => /^[0-9a-f]{64}$/.test(name) && name.startsWith(start)) as Digest[]
}

/** Where things are in an agent's data directory. */
export class Layout {
  readonly blobs: string

  private constructor(readonly root: string) {
    this.blobs = join(root, 'blobs')
  }

  /** Drafts are of publishes that a crash cut short, and are of no use. */
  static async prepare(data: string): Promise<Layout> {
    const root = resolve(data)
    await rm(join(root, 'drafts'), { recursive: true, force: true })
    for (const name of ['blobs', 'partial', 'drafts']) await mkdir(join(root, name), { recursive: true })
    return new Layout(root)
  }

  blob(digest: Digest): string {
    return blobPathIn(this.blobs, digest)
  }

  partial(digest: Digest): string {
    return join(this.root, 'partial', digest)
  }

  newStagingFile(): string {
    return join(this.root, 'drafts', randomUUID())
  }

  /** Reads directories only. */
  async listBlobs(): Promise<Set<Digest>> {
    const shards = (await readdir(this.blobs)).filter((name) => /^[0-9a-f]{2}$/.test(name))
    return new Set((await Promise.all(shards.map((shard) => digestsIn(join(this.blobs, shard), shard)))).flat())
  }

  listPartials(): Promise<Digest[]> {
    return digestsIn(join(this.root, 'partial'))
  }
}
