/** Plain keys and values, for ccache, Gradle and curl, with the subset of WebDAV that sccache needs. */
import { hasCode } from '../../../shared/base/errors.ts'
import { escapeMarkup } from '../../../shared/base/text.ts'
import { allow, send } from '../../../shared/http/exchange.ts'
import { HttpError } from '../../../shared/http/http-error.ts'
import { type Adapter, decodePath, miss, type ToolRequest } from './tool-request.ts'

/** Answers PROPFIND. Any path that is not an existing key is described as an empty directory. */
async function describe(call: ToolRequest, key: string | undefined): Promise<void> {
  const { request, response } = call.exchange
  const value = await (key === undefined ? undefined : call.find(key))?.catch((error: unknown) => {
    if (error !== miss && !hasCode(error, 'unreachable')) throw error
  })
  const kind = value
    ? `<D:resourcetype/><D:getcontentlength>${value.record.size}</D:getcontentlength>`
    : '<D:resourcetype><D:collection/></D:resourcetype>'
  const time = new Date(value?.record.timeMs ?? Date.now()).toUTCString()
  const found = `<D:propstat><D:prop>${kind}<D:getlastmodified>${time}</D:getlastmodified></D:prop><D:status>HTTP/1.1 200 OK</D:status></D:propstat>`
  const body = `<D:multistatus xmlns:D="DAV:"><D:response><D:href>${escapeMarkup(request.path)}</D:href>${found}</D:response></D:multistatus>`
  send(response, 207, `<?xml version="1.0" encoding="utf-8"?>\n${body}\n`, 'application/xml; charset=utf-8')
}

export const keyValues: Adapter = {
  name: 'kv',
  match: /^\/kv(\/.*|)$/,
  statusFor: (code, { headers, method }) => {
    if (method === 'GET' || method === 'HEAD') return undefined
    // After any error status, Gradle stops using the cache for the rest of the build.
    if ((code === 'full' || code === 'unreachable') && headers.get('user-agent')?.startsWith('Gradle/')) return 202
    return code === 'full' ? 413 : undefined
  },
  async serve(call, path) {
    const { method } = call.exchange.request
    allow(call.exchange, 'GET', 'HEAD', 'PUT', 'DELETE', 'PROPFIND', 'MKCOL')
    const key = /(^|\/)$/.test(path) ? undefined : `kv${decodePath(path).replace(/\/+/g, '/')}`
    if (method === 'PROPFIND') return describe(call, key)
    if (method === 'MKCOL') {
      call.requireWriter()
      send(call.exchange.response, 201)
    } else if (key === undefined) {
      throw method === 'PUT' ? new HttpError(400, 'a key must not be empty, or end in a slash') : miss
    } else if (method === 'PUT' || method === 'DELETE') {
      await (method === 'PUT' ? call.put(key) : call.delete(key))
      call.ok()
    } else {
      await call.sendBlob(await call.find(key))
    }
  },
}
