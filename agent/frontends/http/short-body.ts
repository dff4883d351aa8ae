import { within } from '../../../shared/async/waiting.ts'
import { limits } from '../../../shared/base/limits.ts'
import type { Exchange } from '../../../shared/http/exchange.ts'
import { HttpError } from '../../../shared/http/http-error.ts'

/**
 * Reads a plain body of up to `limits.minBlockBytes`, at a fraction of the cost of streaming it. Returns `undefined`, and
 * reads nothing, for any other body. Each connection may buffer as much anyway, so this needs no further bound.
 */
export async function readShortBody({ request, body }: Exchange): Promise<Buffer | undefined> {
  const { headers, bodyBytes = Infinity, expectsContinue } = request
  if (bodyBytes > limits.minBlockBytes || expectsContinue) return undefined
  if (headers.has('content-encoding') || headers.has('content-range')) return undefined
  const chunks: Buffer[] = []
  for (let leftBytes = bodyBytes; leftBytes > 0;) {
    const chunk = await within(body.read(), limits.defaultTimeoutMs)
    if (!chunk) throw new HttpError(400, 'the body did not arrive', { connection: 'close' })
    chunks.push(chunk)
    leftBytes -= chunk.length
  }
  return chunks.length === 1 ? chunks[0] : Buffer.concat(chunks)
}
