import type { Stats } from 'node:fs'
import { type FileHandle, open } from 'node:fs/promises'
import { basename } from 'node:path'
import { explain, PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { formatSize } from '../../shared/config/quantities.ts'
import { type Algo, aliasOf, hashNames, parseAlgo, parseLabel, parseRefName } from '../../shared/model/ids.ts'
import type { FileInfo, Operations } from '../../shared/socket/local-api.ts'
import { ask, type Options, resultOf, type BodySender } from '../base/ask.ts'
import { setRefAfterPublish } from './refs.ts'

export interface PutOptions extends Options {
  /** How long the tracker keeps the blob. The default is until a weed. Publishing again never shortens the time. */
  ttlMs?: number
  /** A ref to point to the blob, once that is published. */
  ref?: string
  /** What the inventory calls the blob. The default is the source file's name. */
  label?: string
  /** The default is the source file's own executable flag, or false for bytes and streams. */
  executable?: boolean
  /** Also makes the blob available under its hash of this kind, which is how manifests with this `algo` name it. */
  algo?: Algo
}

export interface Published extends FileInfo {
  /** The blob's `sha1:` or `sha512:` id, if `algo` asked for one. */
  alias?: string
}

type Chunks = AsyncIterable<Uint8Array> | Iterable<Uint8Array>

/**
 * Returns a function that sends the chunks as a request's body. The agent publishes only after the `end` message, so a
 * failure partway publishes nothing.
 */
export function bodyOf(chunks: Chunks, each?: (chunk: Uint8Array) => void): BodySender {
  return async (send) => {
    for await (const chunk of chunks) {
      if (!(chunk instanceof Uint8Array)) throw new PeercacheError('invalid', 'put takes chunks of bytes, not of text')
      each?.(chunk)
      for (let at = 0; at < chunk.length; at += limits.maxBlockBytes) {
        await send({ type: 'data' }, chunk.subarray(at, at + limits.maxBlockBytes))
      }
    }
    await send({ type: 'end' })
  }
}

/** Checks the options that `put` and `archive` share, so that a wrong one fails before anything is published. */
export function checkPublishOptions({ ttlMs, ref, label }: Pick<PutOptions, 'label' | 'ref' | 'ttlMs'>): void {
  if (ref !== undefined) parseRefName(ref)
  if (label !== undefined) parseLabel(label)
  if (ttlMs !== undefined && !(Number.isSafeInteger(ttlMs) && ttlMs > 0)) {
    throw new PeercacheError('invalid', 'ttlMs must be a whole number above 0')
  }
}

/** Returns the label of a file or a directory that is given none. Some file systems allow names that are too long for one. */
export function labelFor(path: string): string {
  const name = basename(path)
  return Buffer.byteLength(name) <= limits.maxLabelBytes ? name : ''
}

async function publish(chunks: Chunks, args: Operations['put'][0], options: PutOptions): Promise<Published> {
  const published = await upload(chunks, args, options)
  await setRefAfterPublish(published.digest, options)
  return published
}

async function upload(chunks: Chunks, args: Operations['put'][0], options: PutOptions): Promise<Published> {
  const algo = parseAlgo(options.algo ?? 'sha-256')
  if (algo === 'sha-256') return resultOf(ask('put', args, options, bodyOf(chunks)))
  const hash = (await import('node:crypto')).createHash(hashNames[algo])
  const info = await resultOf(
    ask(
      'put',
      { ...args, algo },
      options,
      bodyOf(chunks, (chunk) => hash.update(chunk)),
    ),
  )
  return { ...info, alias: aliasOf(algo, hash.digest('hex')) }
}

/**
 * Yields a file's contents, and throws if the file changed while it was read. Otherwise a mixture of two versions could
 * be published.
 */
async function* chunksOfFile(file: FileHandle, before: Stats, path: string): AsyncGenerator<Uint8Array> {
  try {
    // One buffer is enough, because each chunk is sent before the next is read.
    const buffer = Buffer.allocUnsafe(limits.maxBlockBytes)
    for (let length; (length = (await file.read(buffer, 0, buffer.length, null)).bytesRead) > 0;) {
      yield buffer.subarray(0, length)
    }
    const after = await file.stat()
    if (before.isFile() && (after.size !== before.size || after.mtimeMs !== before.mtimeMs)) {
      throw new Error('it changed while it was being read')
    }
  } catch (error) {
    throw explain(error, `cannot publish ${path}`)
  }
}

/** Publishes the file at a path, some bytes or a stream. When this resolves, the tracker has it durably. */
export async function put(
  source: string | Uint8Array | AsyncIterable<Uint8Array>,
  options: PutOptions = {},
): Promise<Published> {
  const { ttlMs, executable, label } = options
  checkPublishOptions(options)
  if (typeof source !== 'string') {
    const [chunks, size] = source instanceof Uint8Array ? [[source], source.length] : [source, undefined]
    return publish(chunks, { executable: executable ?? false, ttlMs, size, label: label ?? '' }, options)
  }
  const file = await open(source).catch((error: unknown) => Promise.reject(explain(error, `cannot publish ${source}`)))
  try {
    const stats = await file.stat()
    if (stats.isDirectory())
      throw new PeercacheError('invalid', `cannot publish ${source}: it is a directory; name files`)
    if (stats.size > limits.maxBlobBytes) {
      throw new PeercacheError('invalid', `cannot publish ${source}: it is over ${formatSize(limits.maxBlobBytes)}`)
    }
    const args = {
      executable: executable ?? (stats.isFile() && (stats.mode & 0o111) !== 0),
      ttlMs,
      size: stats.isFile() ? stats.size : undefined,
      label: label ?? (stats.isFile() ? labelFor(source) : ''),
    }
    return await publish(chunksOfFile(file, stats, source), args, options)
  } finally {
    // The close is not awaited, because a read from a pipe may still be pending.
    file.close().catch(() => undefined)
  }
}
