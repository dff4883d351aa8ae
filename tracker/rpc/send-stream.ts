import { onAbort } from '../../shared/async/waiting.ts'
import type { AcceptStream } from '../../shared/stream/sockets.ts'
import { StreamWriter } from '../../shared/stream/writer.ts'

/**
 * Waits for the receiver of an offered stream to connect, and runs `write`. It ends the stream if that succeeds, and resets
 * it if that fails or `signal` aborts. It never rejects: the receiver then asks for what it lacks, and so learns any cause.
 */
export async function sendStream(
  accept: AcceptStream,
  signal: AbortSignal,
  write: (writer: StreamWriter) => Promise<void>,
): Promise<void> {
  const socket = await accept(signal).catch(() => undefined)
  if (!socket) return
  const writer = new StreamWriter(socket)
  const unlisten = onAbort(signal, () => writer.reset())
  await write(writer).then(
    () => writer.end(),
    () => writer.reset(),
  )
  unlisten()
}
