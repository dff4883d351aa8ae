import { constants } from 'node:fs'
import { type FileHandle, open } from 'node:fs/promises'
import { finishAll } from '../../shared/async/concurrency.ts'
import { limits } from '../../shared/base/limits.ts'
import type { FileExtent } from '../../shared/socket/local-api.ts'
import { asyncFiles, blockingFiles, copyBlocks, newCopyBuffer } from './copy-blocks.ts'
import { CopyThread } from './copy-thread.ts'

/** Copies extents of the agent's files to an output file, which spares both sides the socket. */
export class ExtentCopier {
  #source: FileHandle | undefined
  #buffer: Buffer | undefined
  #thread: CopyThread | undefined

  /** `mayBlock` lets it hold up the event loop for the time of an extent. */
  constructor(private readonly mayBlock: boolean) {}

  /** Returns false if the file cannot be read from here, or is damaged. A failure to write is thrown. */
  async copy(extent: FileExtent, output: FileHandle): Promise<boolean> {
    const source = await this.#open(extent).catch(() => undefined)
    if (!source) return false
    const { offset, lengths, crcs, blobBytes } = extent
    const job = { offset, lengths, crcs, claimed: new Int32Array(new SharedArrayBuffer(4)) }
    if (blobBytes >= limits.threadedCopyBytes) this.#thread ??= new CopyThread()
    const files = this.mayBlock ? blockingFiles(source.fd, output.fd) : asyncFiles(source, output)
    const copying = [
      ...(this.#thread ? [this.#thread.copy({ ...job, sourceFd: source.fd, outputFd: output.fd })] : []),
      copyBlocks(job, files, (this.#buffer ??= newCopyBuffer())),
    ]
    await finishAll(copying)
    return (await Promise.all(copying)).every(Boolean)
  }

  async close(): Promise<void> {
    this.#thread?.close()
    await this.#closeSource()
  }

  async #closeSource(): Promise<void> {
    await this.#source?.close().catch(() => undefined)
    this.#source = undefined
  }

  /** Keeps the file open between extents, because a download is renamed when it is complete. */
  async #open({ path, dev, ino }: FileExtent): Promise<FileHandle | undefined> {
    const isNamed = async (file: FileHandle): Promise<boolean> => {
      const stats = await file.stat()
      return stats.isFile() && stats.dev === dev && stats.ino === ino
    }
    if (this.#source && (await isNamed(this.#source))) return this.#source
    await this.#closeSource()
    this.#source = await open(path, constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK)
    return (await isNamed(this.#source)) ? this.#source : undefined
  }
}
