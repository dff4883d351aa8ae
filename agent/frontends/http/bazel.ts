/** Bazel's HTTP cache: blobs under /cas/, and action results under /ac/. */
import { mapConcurrently } from '../../../shared/async/waiting.ts'
import { hasCode } from '../../../shared/base/errors.ts'
import { limits } from '../../../shared/base/limits.ts'
import { HttpError } from '../../../shared/http/guard.ts'
import { allow } from '../../../shared/http/server.ts'
import { type Digest, emptyDigest } from '../../../shared/model/ids.ts'
import type { FileRecord } from '../../../shared/model/record.ts'
import type { RequestContext } from '../../base/request-context.ts'
import { type Named, namedByDirectory, namedByResult, namedByTree } from '../../store/action-result.ts'
import { type Adapter, type Core, decoded, miss, type ToolRequest } from './tool-request.ts'

const sha256Form = /^[0-9a-f]{64}$/

/**
 * Throws a miss unless every blob that the result names is in the store. Each look counts as a use: so a build that
 * leaves its outputs in the cache, to fetch them later, finds them still there.
 */
async function requireOutputs({ blobs, directory }: Core, result: Buffer, context: RequestContext): Promise<void> {
  const present = async ({ hash, size }: Named): Promise<FileRecord | undefined> => {
    if (size === 0 && (hash === emptyDigest || hash === '')) return undefined
    const record = sha256Form.test(hash) ? await directory.use(hash as Digest) : undefined
    if (record?.size !== size) throw miss
    context.advance({ phase: 'checking', doneBytes: 0, totalBytes: 0 })
    return record
  }
  let readBytes = 0
  const read = async (message: Named): Promise<Buffer> => {
    if ((readBytes += message.size) > limits.maxMessageBytes) throw miss
    const record = await present(message)
    return record ? blobs.readWhole(record, context) : Buffer.alloc(0)
  }
  let named: ReturnType<typeof namedByResult>
  try {
    named = namedByResult(result)
  } catch {
    // Other tools keep values of their own here, which name nothing.
    return
  }
  const files = [named.blobs]
  for (const tree of named.trees) files.push(namedByTree(await read(tree)))
  const directories = new Map(named.directories.map((one) => [one.hash, one]))
  for (const one of directories.values()) {
    const below = namedByDirectory(await read(one))
    files.push(below.blobs)
    for (const child of below.directories) directories.set(child.hash, child)
  }
  await mapConcurrently(files.flat(), 2 * limits.maxBatchIds, present)
}

async function serveResult(call: ToolRequest, key: string): Promise<void> {
  if (call.exchange.method === 'PUT') return call.put(key, { mostBytes: limits.maxMessageBytes }).then(() => call.ok())
  const { record } = await call.find(key)
  await call.withContext(limits.toolFetchMs, async (context) =>
    requireOutputs(call.core, await call.core.blobs.readWhole(record, context), context),
  )
  await call.sendBlob(record)
}

async function serveBlob(call: ToolRequest, digest: Digest): Promise<void> {
  const { blobs, directory } = call.core
  if (call.exchange.method === 'PUT')
    return call.withBody((body, context) => blobs.store(body, context, digest)).then(() => call.ok())
  // Whether others could fetch it is the tracker's to say, while it is there to say it.
  const fromCache = (): Promise<FileRecord | undefined> =>
    call.withContext(limits.toolFetchMs, (context) => blobs.verifiedLocal(digest, context))
  const record = await directory
    .use(digest)
    .catch((error: unknown) => (hasCode(error, 'unreachable') ? fromCache() : undefined))
  if (!record) throw miss
  await call.sendBlob(record)
}

export const bazel: Adapter = {
  name: 'bazel',
  match: /^((?:\/[^/]*)*)\/(ac|cas)\/([^/]*)$/,
  serve(call, instance, kind, hash) {
    const { method } = call.exchange
    const hex = hash.toLowerCase()
    allow(call.exchange, 'GET', 'HEAD', 'PUT')
    if (!sha256Form.test(hex)) throw new HttpError(400, 'that is not a SHA-256 in hex')
    if (kind === 'ac') return serveResult(call, `ac${decoded(instance).replace(/\/+/g, '/').replace(/\/$/, '')}/${hex}`)
    const local =
      method === 'GET' || (method === 'HEAD' && hex === emptyDigest) ? call.core.blobs.local(hex as Digest) : undefined
    return local ? call.sendBlob(local) : serveBlob(call, hex as Digest)
  },
}
