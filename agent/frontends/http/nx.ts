/** Nx's self-hosted remote cache. */
import { allow } from '../../../shared/http/exchange.ts'
import { HttpError } from '../../../shared/http/http-error.ts'
import { type Adapter, decodePath } from './tool-request.ts'

export const nx: Adapter = {
  name: 'nx',
  match: /^\/v1\/cache\/([^/]+)$/,
  // Nx fails the build if a write gets any status other than 200, 403 or 409.
  errorStatuses: { unreachable: 403, full: 403, failed: 403 },
  async serve(call, hash) {
    const key = `nx/${decodePath(hash)}`
    allow(call.exchange, 'GET', 'HEAD', 'PUT')
    if (call.exchange.request.method !== 'PUT') return call.sendBlob(await call.find(key))
    call.requireWriter()
    if ((await call.core.keys.get(key)) || !(await call.put(key, { onlyIfAbsent: true })))
      throw new HttpError(409, 'it is there already')
    call.ok()
  },
}
