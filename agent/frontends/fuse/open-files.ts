import { KeyedMutex } from '../../../shared/async/waiting.ts'
import { systemCode, systemError } from '../../../shared/base/errors.ts'
import type { Digest } from '../../../shared/model/ids.ts'
import type { FileRecord } from '../../../shared/model/record.ts'
import type { Counters } from '../../base/counters.ts'
import type { RequestContext } from '../../base/request-context.ts'
import type { Cache, CachedBlob } from '../../cache/cache.ts'
import type { LinkExporter } from '../../cache/link-exporter.ts'
import type { Fetcher } from '../../store/fetcher.ts'
import { OpenBlob } from '../../store/open-blob.ts'
import type { FuseChannel } from './channel.ts'
import type { Node } from './nodes.ts'
import type { FileView } from './views.ts'

export interface FileDeps {
  cache: Cache
  counters: Counters
  fetcher: Fetcher
  linkExporter: LinkExporter
}

/** All the opens of one node. The kernel lets them be passed through, or not, but never both at once. */
export interface OpenFile {
  opens: number
  /** There if the kernel reads the cache's file by itself. */
  backing?: { id: number; entry: CachedBlob }
  read?: (offset: number, length: number, context: RequestContext) => Promise<Buffer>
  close: () => unknown
}

/** The files that are open under the mount. */
export class OpenFiles {
  /** Goes off for good if the kernel refuses. */
  passthrough = false
  readonly #files = new Map<number, OpenFile>()
  readonly #blobs = new Map<Digest, { blob: OpenBlob; users: number }>()
  readonly #opening = new KeyedMutex()

  constructor(
    private readonly deps: FileDeps,
    private readonly channel: FuseChannel,
    private readonly timeoutMs: number,
  ) {}

  get(node: number): OpenFile | undefined {
    return this.#files.get(node)
  }

  /** ESTALE has the kernel look the name up again, and open what it finds then. */
  async open(node: Node, view: FileView, context: RequestContext): Promise<OpenFile> {
    const { record, offset } = await view.content(context)
    this.deps.counters.countRequest(this.deps.fetcher.isCached(record))
    return this.#opening.run(String(node.id), async () => {
      if ((node.digest ??= record.digest) !== record.digest) throw systemError('ESTALE')
      const known = this.#files.get(node.id)
      // Those that have it open keep the old copy, which may have been found damaged.
      if (known?.backing && this.deps.cache.entry(record.digest) !== known.backing.entry) throw systemError('ESTALE')
      const file =
        known ??
        (view.size === record.size ? await this.#passThrough(record) : undefined) ??
        (await this.#serve(record, offset, view.size, context))
      file.opens++
      this.#files.set(node.id, file)
      return file
    })
  }

  release(node: number): void {
    const file = this.#files.get(node)
    if (!file || --file.opens > 0) return
    this.#files.delete(node)
    file.close()
  }

  async close(): Promise<void> {
    const files = [...this.#files.values()]
    this.#files.clear()
    await Promise.all(files.map((file) => file.close()))
  }

  async #passThrough({ digest }: FileRecord): Promise<OpenFile | undefined> {
    const exported = this.passthrough ? await this.deps.linkExporter.openForKernel(digest) : undefined
    if (!exported) return undefined
    try {
      const id = this.channel.openBacking(exported.file.fd)
      const close = (): void => {
        this.channel.closeBacking(id)
        exported.close()
      }
      return { opens: 0, backing: { id, entry: exported.entry }, close }
    } catch (error) {
      // It lacks the privilege, or the cache is on a stacked file system.
      if (systemCode(error) !== 'ENOMEM') this.passthrough = false
      exported.close()
      return undefined
    } finally {
      void exported.file.close().catch(() => undefined)
    }
  }

  async #serve(record: FileRecord, start: number, size: number, context: RequestContext): Promise<OpenFile> {
    const shared = this.#blobs.get(record.digest) ?? {
      blob: new OpenBlob(this.deps.fetcher, record, this.timeoutMs),
      users: 0,
    }
    this.#blobs.set(record.digest, shared)
    shared.users++
    const close = async (): Promise<void> => {
      if (--shared.users > 0) return
      this.#blobs.delete(record.digest)
      await shared.blob.close()
    }
    await shared.blob.hold(context).catch(async (error: unknown) => {
      await close()
      throw error
    })
    return {
      opens: 0,
      close,
      read: (offset, length, context) => shared.blob.read(start + offset, Math.min(length, size - offset), context),
    }
  }
}
