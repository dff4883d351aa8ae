import { randomUUID } from 'node:crypto'
import { mkdir, rm } from 'node:fs/promises'
import { join, resolve } from 'node:path'
import type { Digest } from '../../shared/ids.ts'

/** Where things are in an agent's data directory. */
export class Layout {
  readonly #root: string

  private constructor(root: string) {
    this.#root = root
  }

  /** Drafts are of publishes that a crash cut short, and are of no use. */
  static async prepare(data: string): Promise<Layout> {
    const root = resolve(data)
    await rm(join(root, 'drafts'), { recursive: true, force: true })
    for (const name of ['blobs', 'partial', 'drafts']) await mkdir(join(root, name), { recursive: true })
    return new Layout(root)
  }

  blob(digest: Digest): string {
    return join(this.#root, 'blobs', digest.slice(0, 2), digest)
  }

  partial(digest: Digest): string {
    return join(this.#root, 'partial', digest)
  }

  newDraft(): string {
    return join(this.#root, 'drafts', randomUUID())
  }
}
