/** Bazel's HTTP cache: blobs under /cas/, and action results under /ac/. */
import { limits } from '../../../shared/base/limits.ts'
import { allow } from '../../../shared/http/exchange.ts'
import { HttpError } from '../../../shared/http/http-error.ts'
import { type Digest, emptyDigest, isDigest } from '../../../shared/model/ids.ts'
import { actionKey } from '../../store/action-results.ts'
import { type Adapter, decodePath, miss, type ToolRequest } from './tool-request.ts'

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
  const found = await (call.exchange.request.method === 'GET'
    ? buildCache.findToRead(digest, (timeoutMs, work) => call.withContext(timeoutMs, work))
    : buildCache.find(digest))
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
    if (!isDigest(hex)) throw new HttpError(400, 'that is not a SHA-256 in hex')
    if (kind === 'ac') return serveResult(call, actionKey(decodePath(instance), hex))
    const local =
      method === 'GET' || (method === 'HEAD' && hex === emptyDigest) ? call.core.buildCache.findLocal(hex) : undefined
    return local ? call.sendLocalBlob(local) : serveBlob(call, hex)
  },
}
