import { type FileHandle, open } from 'node:fs/promises'
import { limits } from '../../shared/base/limits.ts'
import { openFlags } from '../../shared/io/disk.ts'
import { preallocate } from '../../shared/io/preallocate.ts'
import { bytesInExtent, type FileExtent } from '../../shared/socket/local-api.ts'
import { checkBlocks, copyBlocks } from './copy-blocks.ts'
import type { Output } from './output.ts'

/** Copies extents of the agent's files to an output file, which spares both sides the socket. */
export class ExtentCopier {
  #source: FileHandle | undefined
  #buffer: Buffer | undefined

  /** `mayBlock` lets it hold up the event loop for the time of an extent. */
  constructor(
    private readonly output: Output,
    private readonly mayBlock: boolean,
  ) {}

  /** Returns false if the file cannot be read from here, or is damaged. A failure to write is thrown. */
  async copy(extent: FileExtent): Promise<boolean> {
    const { output, mayBlock } = this
    const source = await this.#open(extent).catch(() => undefined)
    if (!source) return false
    const job = { extent, mayBlock, buffer: (this.#buffer ??= Buffer.allocUnsafeSlow(limits.maxBlockBytes)) }
    if (extent.offset === 0 && extent.isComplete && bytesInExtent(extent) >= limits.kernelCopyBytes)
      output.startCopy(extent.path)
    if (output.copy && (await checkBlocks(job, output.copy))) return true
    if (extent.offset === 0) {
      const { blobSize = 0 } = extent
      await output.dropCopy()
      if (blobSize >= limits.preallocatedOutputBytes) await output.writeWith((file) => preallocate(file, blobSize))
    }
    return output.writeWith((file) => copyBlocks(job, source, file))
  }

  async close(): Promise<void> {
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
    await this.close()
    this.#source = await open(path, openFlags.readPlainFile)
    return (await isNamed(this.#source)) ? this.#source : undefined
  }
}
