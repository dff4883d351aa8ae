/** Bazel's HTTP cache: blobs under /cas/, and action results under /ac/. */
import { hasCode } from '../../../shared/base/errors.ts'
import { limits } from '../../../shared/base/limits.ts'
import { allow } from '../../../shared/http/exchange.ts'
import { HttpError } from '../../../shared/http/http-error.ts'
import { type Digest, emptyDigest } from '../../../shared/model/ids.ts'
import { type Adapter, decodePath, miss, type ToolRequest } from './tool-request.ts'

const sha256Form = /^[0-9a-f]{64}$/

async function serveResult(call: ToolRequest, key: string): Promise<void> {
  if (call.exchange.request.method === 'PUT')
    return call.put(key, { maxBytes: limits.maxMessageBytes }).then(() => call.ok())
  const value = await call.find(key, { reading: true })
  const { actionResults } = call.core
  if (!(await call.withContext(limits.toolFetchMs, (context) => actionResults.isComplete(value, context)))) throw miss
  await call.sendBlob(value)
}

async function serveBlob(call: ToolRequest, digest: Digest): Promise<void> {
  const { buildCache } = call.core
  if (call.exchange.request.method === 'PUT')
    return call.withBody((body, context) => buildCache.put(body, context, digest)).then(() => call.ok())
  const reading = call.exchange.request.method === 'GET'
  const found = await buildCache.find(digest, { reading }).catch((error: unknown) => {
    if (!reading || !hasCode(error, 'unreachable')) throw error
    return call
      .withContext(limits.toolFetchMs, (context) => buildCache.findInOutage(digest, context))
      .catch((later: unknown) => {
        throw hasCode(later, 'unreachable') ? error : later
      })
  })
  if (!found) throw miss
  await call.sendBlob(found)
}

export const bazel: Adapter = {
  name: 'bazel',
  match: /^((?:\/[^/]*)*)\/(ac|cas)\/([^/]*)$/,
  // Bazel may download an output long after its action was a hit. It takes a 404 for a lost blob, and retries after a 503.
  statusFor: (code, { method, path }) =>
    method !== 'PUT' && code !== 'not-found' && /\/cas\/[^/]*$/.test(path) ? 503 : undefined,
  serve(call, instance, kind, hash) {
    const { method } = call.exchange.request
    const hex = hash.toLowerCase()
    allow(call.exchange, 'GET', 'HEAD', 'PUT')
    if (!sha256Form.test(hex)) throw new HttpError(400, 'that is not a SHA-256 in hex')
    if (kind === 'ac')
      return serveResult(call, `ac${decodePath(instance).replace(/\/+/g, '/').replace(/\/$/, '')}/${hex}`)
    const local =
      method === 'GET' || (method === 'HEAD' && hex === emptyDigest)
        ? call.core.buildCache.findLocal(hex as Digest)
        : undefined
    return local ? call.sendLocalBlob(local) : serveBlob(call, hex as Digest)
  },
}
