import { onAbort } from '../async/waiting.ts'
import { limits } from '../base/limits.ts'
import type { BlockingFiles } from '../io/blocking-files.ts'
import type { FileRange } from '../io/read-files.ts'
import { allPlainHeader } from './format.ts'
import type { AcceptStream } from './sockets.ts'
import { StreamWriter } from './writer.ts'

/** A range of a cached file that holds whole blobs. With `stampMs`, it is sent only if that is still the file's time. */
export interface SentRange extends FileRange {
  stampMs?: number
}

/** Yields the stream's bytes in chunks, which share one buffer. It ends early at a file that is changed or cut short. */
function* chunksOf(ranges: readonly SentRange[], files: BlockingFiles): Generator<Buffer> {
  const buffer = Buffer.allocUnsafeSlow(limits.averageBlockBytes)
  let filled = buffer.writeUInt32BE(allPlainHeader)
  for (const { path, position, length, stampMs } of ranges) {
    if (stampMs !== undefined && files.statSync(path)?.mtimeMs !== stampMs) break
    const file = files.openSync(path)
    let done = 0
    try {
      for (let count = 1; count > 0 && done < length; done += count) {
        filled += count = file.read(position + done, buffer.subarray(filled, filled + length - done))
        if (filled < buffer.length) continue
        yield buffer
        filled = 0
      }
    } finally {
      file.close()
    }
    if (done < length) break
  }
  if (filled > 0) yield buffer.subarray(0, filled)
}

/**
 * Sends ranges of files as a bundle's stream, with blocking reads. It does not check what it sends, because the receiver
 * does. It never rejects: on any problem the stream ends, and the receiver asks for what it lacks.
 */
export async function sendBundle(
  accept: AcceptStream,
  ranges: readonly SentRange[],
  { files, signal, onSent }: { files: BlockingFiles; signal: AbortSignal; onSent: (bytes: number) => void },
): Promise<void> {
  const socket = await accept(signal).catch(() => undefined)
  if (!socket) return
  const writer = new StreamWriter(socket)
  const unlisten = onAbort(signal, () => writer.reset())
  let unreportedBytes = 0
  try {
    for (const chunk of chunksOf(ranges, files)) {
      await writer.writeEncoded(chunk)
      if ((unreportedBytes += chunk.length) < limits.streamReportBytes) continue
      onSent(unreportedBytes)
      unreportedBytes = 0
    }
    writer.end()
  } catch {
    writer.reset()
  }
  unlisten()
  onSent(unreportedBytes)
}
