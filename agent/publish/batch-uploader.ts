import { releaseBuffer } from '../../shared/base/buffers.ts'
import { limits } from '../../shared/base/limits.ts'
import { compressNow, isSlowLink, looksRandom } from '../../shared/io/compression-policy.ts'
import { compressForLink, type EncodedBlock } from '../../shared/io/compression.ts'
import { type InMemoryBlob, scanWhole } from '../../shared/io/scan.ts'
import { loadZstd, type Zstd } from '../../shared/io/zstd.ts'
import { hashBlock } from '../../shared/model/block-list.ts'
import { digestToBytes } from '../../shared/model/ids.ts'
import { joinEncodedBlocks } from '../../shared/rpc/block-refs.ts'
import { decodeAnswer, required } from '../../shared/wire/codec.ts'
import { KeyOutcome } from '../../shared/wire/peercache_pb.ts'
import type { WholeBlob } from '../cache/cache-writer.ts'
import type { TrackerClient } from '../tracker-client/tracker-client.ts'
import { claimOf, type PublishOptions } from './claim.ts'

export interface FileToPublish extends PublishOptions {
  bytes: Buffer
  /** A build tool's key to point to the file. */
  key?: { key: string; note?: string; onlyIfAbsent?: boolean }
}

export interface PublishedFile extends WholeBlob {
  /** It is absent if the file had no key, or if the tracker cannot set keys in the same call. */
  isKeyChanged?: boolean
}

/** Uploads batches of small files that are in memory, with one Publish Files call to each tracker. */
export class BatchUploader {
  /** The best upload rate of any `publishFiles` call so far. It decides whether compression is worthwhile. */
  #linkBytesPerMs = 0

  constructor(private readonly trackerClient: TrackerClient) {}

  /** Returns the published files in the given order. */
  async send(given: FileToPublish[], signal?: AbortSignal): Promise<PublishedFile[]> {
    const files = given.map((file, position) => ({ file, position, content: scanWhole(file.bytes) }))
    const published: PublishedFile[] = []
    const groups = this.trackerClient.split(files, ({ content }) => content.digest)
    await Promise.all(
      groups.map(async ({ trackerClient, items }) => {
        const sent = await this.#sendTo(trackerClient, items, signal)
        items.forEach(({ position }, at) => (published[position] = sent[at] as PublishedFile))
      }),
    )
    return published
  }

  async #sendTo(
    trackerClient: TrackerClient,
    files: { file: FileToPublish; content: InMemoryBlob }[],
    signal: AbortSignal | undefined,
  ): Promise<PublishedFile[]> {
    const encodedBlocks = await this.#encode(files.map(({ file }) => file.bytes))
    const { payload, lengths } = joinEncodedBlocks(encodedBlocks)
    const request = {
      claims: files.map(({ content, file }) => claimOf(content.digest, file)),
      sizes: files.map(({ file }) => file.bytes.length),
      lengths,
      keys: files.flatMap(({ content, file: { key } }) =>
        key ? { ...key, digest: digestToBytes(content.digest) } : [],
      ),
    }
    const startMs = performance.now()
    const { answers, outcomes, linkBytesPerMs } = await trackerClient.onAnySession(
      (connection) => connection.call('publishFiles', request, { payload, signal }),
      signal,
    )
    if (payload.length > limits.averageBlockBytes)
      this.#linkBytesPerMs = Math.max(
        this.#linkBytesPerMs,
        linkBytesPerMs,
        payload.length / (performance.now() - startMs + 1),
      )
    releaseBuffer(payload)
    let keyCount = 0
    return files.map(({ file, content: { list, blocks } }, position) => {
      const answer = decodeAnswer(answers[position])
      const outcome = file.key && outcomes[keyCount++]
      const isKeyChanged = outcome === KeyOutcome.CHANGED || (outcome === KeyOutcome.UNCHANGED ? false : undefined)
      return { record: required('record' in answer ? answer.record : undefined, 'record'), list, blocks, isKeyChanged }
    })
  }

  /**
   * Compresses the files where that pays. The store keeps a one-block file in the form that it arrives in, so
   * compressing a short one here saves the tracker work.
   */
  async #encode(files: Buffer[]): Promise<Pick<EncodedBlock, 'bytes'>[]> {
    const encoded = files.map((bytes) => ({ bytes }))
    const waiting: Promise<unknown>[] = []
    const isSlow = await isSlowLink(this.#linkBytesPerMs)
    // On a link that has proved fast, a batch is limited by the CPU.
    const effort = files.length > 1 && this.#linkBytesPerMs > 0 && !isSlow ? 'fast' : 'usual'
    let zstd: Zstd | undefined
    for (const file of encoded) {
      const { bytes } = file
      if (bytes.length <= limits.minBlockBytes) {
        if (bytes.length > 0 && !looksRandom(bytes))
          file.bytes = compressNow((zstd ??= await loadZstd()), bytes, effort) ?? bytes
      } else if (isSlow) {
        waiting.push(compressForLink(hashBlock(bytes), this.#linkBytesPerMs).then((sent) => (file.bytes = sent.bytes)))
      }
    }
    await Promise.all(waiting)
    return encoded
  }
}
