import { KeyedMutex } from '../../../shared/async/mutex.ts'
import { causeOf, systemCode, systemError } from '../../../shared/base/errors.ts'
import type { Digest } from '../../../shared/model/ids.ts'
import type { FileRecord } from '../../../shared/model/record.ts'
import type { RequestContext } from '../../base/request-context.ts'
import { type BlobReader, readBuffer } from '../../store/blob-reader.ts'
import type { BlobStore } from '../../store/blob-store.ts'
import type { LocalBlobs } from '../../store/local-blobs.ts'
import type { FuseChannel } from './channel.ts'
import type { Node } from './nodes.ts'
import { stackedCache } from './passthrough.ts'
import { RecentFiles } from './recent-files.ts'
import type { FileView } from './view.ts'

export interface FileDeps {
  blobs: Pick<BlobStore, 'open'>
  localBlobs: Pick<LocalBlobs, 'noteOpen' | 'openForKernel' | 'openSmall'>
}

/**
 * The state shared by all opens of one node. The kernel requires that either all of them use passthrough or none do.
 */
export interface OpenFile {
  opens: number
  /** Set with passthrough, where the kernel reads the cached file directly. */
  backing?: { id: number; isCurrent: () => boolean }
  read?: (offset: number, length: number, context: RequestContext) => Promise<Buffer>
  /** Like `read`, if the bytes can be had without waiting. They are valid only until the next call on any file. */
  readNow?: (offset: number, length: number) => Buffer | undefined
  close: () => unknown
}

const mostFilesInMemory = 256

/** The files that are open under the mount. */
export class OpenFiles {
  /** Why new opens may not use passthrough. It is set for good if the kernel refuses a backing file. */
  passthroughProblem: string | undefined = 'the kernel has not started the mount'
  readonly #files = new Map<number, OpenFile>()
  /** Files that have the same content share a reader. */
  readonly #readers = new Map<Digest, { reader: BlobReader; users: number }>()
  readonly #opening = new KeyedMutex()
  readonly #recent = new RecentFiles()
  #filesInMemory = 0

  constructor(
    private readonly deps: FileDeps,
    private readonly channel: FuseChannel,
  ) {}

  get passthrough(): boolean {
    return this.passthroughProblem === undefined
  }

  get(node: number): OpenFile | undefined {
    return this.#files.get(node)
  }

  /** Opens a node if that needs no waiting, as for a small cached file. */
  openNow(node: Node, { blob }: FileView): OpenFile | undefined {
    if (!blob || this.#files.has(node.id) || this.#opening.isBusy([String(node.id)])) return undefined
    const file = this.#serveSmall(blob)
    return file && this.#count(node, file)
  }

  /**
   * Opens a node. If the content has changed it fails with ESTALE, which makes the kernel look the name up and retry.
   */
  async open(node: Node, view: FileView, context: RequestContext): Promise<OpenFile> {
    const { record, offset, byName, bytes } = await view.content(context)
    await this.deps.localBlobs.noteOpen(record, { byName })
    return this.#opening.run(String(node.id), async () => {
      if ((node.digest ??= record.digest) !== record.digest) throw systemError('ESTALE')
      const known = this.#files.get(node.id)
      // The backing file was replaced, perhaps because it was damaged. Only the existing opens keep using it.
      if (known?.backing && !known.backing.isCurrent()) throw systemError('ESTALE')
      const file =
        known ??
        (bytes && this.#serveBytes(bytes.subarray(offset, offset + view.size))) ??
        (view.size === record.size
          ? (this.#serveSmall(record, false) ?? (await this.#passThrough(node, record)))
          : undefined) ??
        (await this.#serve(record, offset, view.size, context))
      return this.#count(node, file)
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

  #count(node: Node, file: OpenFile): OpenFile {
    file.opens++
    node.wasServed ||= !file.backing
    this.#files.set(node.id, file)
    return file
  }

  /**
   * Serves a small cached file with blocking calls. That is quicker than passthrough, which must first sync the file, and
   * the kernel keeps the verified bytes for later opens. If the file proves damaged, a reader takes over.
   */
  #serveSmall(record: FileRecord, isCounted = true): OpenFile | undefined {
    const small = this.deps.localBlobs.openSmall(record, { isCounted })
    if (!small) return undefined
    let fallback: Promise<OpenFile> | undefined
    return {
      opens: 0,
      readNow: (offset, length) =>
        fallback ? undefined : this.#recent.read(record, small)?.subarray(offset, offset + length),
      read: async (offset, length, context) => {
        const file = await (fallback ??= this.#serve(record, 0, record.size, context)).catch((error: unknown) => {
          fallback = undefined
          throw error
        })
        return (file.read as NonNullable<OpenFile['read']>)(offset, length, context)
      },
      close: () => {
        small.close()
        return fallback?.then((file) => file.close()).catch(() => undefined)
      },
    }
  }

  /** Serves a file from memory for as long as it is open, unless too many files are in memory already. */
  #serveBytes(bytes: Buffer): OpenFile | undefined {
    if (this.#filesInMemory === mostFilesInMemory) return undefined
    this.#filesInMemory++
    const readNow = (offset: number, length: number): Buffer => bytes.subarray(offset, offset + length)
    return {
      opens: 0,
      readNow,
      read: (offset, length) => Promise.resolve(readNow(offset, length)),
      close: () => this.#filesInMemory--,
    }
  }

  async #passThrough({ wasServed }: Node, { digest }: FileRecord): Promise<OpenFile | undefined> {
    // The pages that the kernel has kept are quicker to get than a sync of the new file.
    const exported = this.passthrough
      ? await this.deps.localBlobs.openForKernel(digest, { maySync: !wasServed })
      : undefined
    if (!exported) return undefined
    try {
      const id = this.channel.openBacking(exported.file.fd)
      const close = (): void => {
        this.channel.closeBacking(id)
        exported.release()
      }
      return { opens: 0, backing: { id, isCurrent: exported.isCurrent }, close }
    } catch (error) {
      // Only ENOMEM is temporary. EPERM comes in a user namespace, whose CAP_SYS_ADMIN is not enough.
      if (systemCode(error) === 'ELOOP') this.passthroughProblem = stackedCache
      else if (systemCode(error) !== 'ENOMEM') this.passthroughProblem = `the kernel refuses it: ${causeOf(error)}`
      exported.release()
      return undefined
    } finally {
      void exported.file.close().catch(() => undefined)
    }
  }

  async #serve(record: FileRecord, start: number, size: number, context: RequestContext): Promise<OpenFile> {
    const opened = this.#readers.has(record.digest) ? undefined : await this.deps.blobs.open(record, 'random', context)
    const shared = this.#readers.get(record.digest) ?? { reader: opened as BlobReader, users: 0 }
    this.#readers.set(record.digest, shared)
    shared.users++
    // Another file with the same content may have been opened meanwhile.
    if (opened !== shared.reader) await opened?.close()
    return {
      opens: 0,
      read: (offset, length, context) =>
        readBuffer(shared.reader, { start: start + offset, end: start + Math.min(offset + length, size) }, context),
      close: async () => {
        if (--shared.users > 0) return
        this.#readers.delete(record.digest)
        await shared.reader.close()
      },
    }
  }
}
