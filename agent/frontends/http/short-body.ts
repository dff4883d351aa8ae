import { limits } from '../../../shared/base/limits.ts'
import { HttpError } from '../../../shared/http/guard.ts'
import type { Exchange } from '../../../shared/http/server.ts'

/**
 * Reads a plain body of up to `limits.minBlockBytes`, at a fraction of the cost of streaming it. Returns `undefined`, and
 * reads nothing, for any other body. Node buffers about as much for each connection anyway, so this needs no further bound.
 */
export function readShortBody({ request }: Exchange): Promise<Buffer> | undefined {
  const { headers } = request
  const isPlain = (headers['content-encoding'] ?? headers['content-range'] ?? headers.expect) === undefined
  if (!isPlain || !(Number(headers['content-length']) <= limits.minBlockBytes)) return undefined
  return new Promise((resolve, reject) => {
    const chunks: Buffer[] = []
    const giveUp = (): void => reject(new HttpError(400, 'the body did not arrive', { connection: 'close' }))
    const timer = setTimeout(giveUp, limits.defaultTimeoutMs)
    request.on('data', (chunk: Buffer) => {
      chunks.push(chunk)
      timer.refresh()
    })
    request.on('end', () => resolve(chunks.length === 1 ? (chunks[0] as Buffer) : Buffer.concat(chunks)))
    request.on('close', () => {
      clearTimeout(timer)
      if (!request.readableEnded) giveUp()
    })
  })
}
