/** What `/mirror/` and `/v2/` have in common. */
import type { ErrorCode } from '../../../shared/base/errors.ts'
import { limits } from '../../../shared/base/limits.ts'
import type { RemoteId } from '../../../shared/model/remote.ts'
import type { RemoteReader, RemoteVersion } from '../../store/remote-files.ts'
import { isNotModified, rangeOf } from './conditions.ts'
import type { ToolRequest } from './tool-request.ts'

/** A path that ends like this is Bazel's, whose instance names can start in any way. */
export const notBazels = String.raw`(?!.*/(?:ac|cas)/[0-9a-fA-F]{64}$)`

/** Only a file that is known not to exist gets a 404, because clients remember that. */
export const remoteStatuses: Record<ErrorCode, number> = {
  invalid: 400,
  'not-allowed': 403,
  'not-found': 404,
  failed: 502,
  unreachable: 503,
  full: 507,
}

export function warningHeader(warning: string | undefined): Record<string, string> {
  return warning === undefined ? {} : { warning: `110 peercache "${warning.replace(/[^ !#-[\]-~]/g, '?')}"` }
}

/** Answers GET or HEAD with a file at an upstream. `headersOf` returns the headers that describe it. */
export function sendRemoteFile(
  call: ToolRequest,
  id: RemoteId,
  headersOf: (version: RemoteVersion) => Record<string, string>,
  onStored?: RemoteReader['onStored'],
): Promise<void> {
  const { request, response } = call.exchange
  let head: Parameters<typeof response.begin> | undefined
  const select: RemoteReader['select'] = (version) => {
    const headers: Record<string, string> = {
      'accept-ranges': 'bytes',
      ...headersOf(version),
      ...warningHeader(version.warning),
    }
    const [{ size }, validators] = [version, { etag: headers.etag, lastModified: headers['last-modified'] }]
    if (isNotModified(request.headers, validators)) {
      head = [304, 0, headers]
      return { start: 0, end: 0 }
    }
    const range = request.method === 'GET' ? rangeOf(request.headers, size, validators) : undefined
    const [start, end] = range ?? [0, size]
    if (range) headers['content-range'] = `bytes ${start}-${end - 1}/${size}`
    head = [range ? 206 : 200, end - start, headers]
    return { start, end: request.method === 'GET' ? end : start }
  }
  const begin = (): void => {
    if (head && response.status === 0) response.begin(...head)
  }
  return call.withContext(limits.defaultTimeoutMs, async (context) => {
    await call.core.remoteFiles.read(id, context, { select, deliver: call.bodyWriter(context, begin), onStored })
    begin()
    response.end()
  })
}
