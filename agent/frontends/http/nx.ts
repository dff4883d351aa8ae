/** Nx's self-hosted remote cache. */
import { allow } from '../../../shared/http/exchange.ts'
import { HttpError } from '../../../shared/http/http-error.ts'
import { type Adapter, decodePath } from './tool-request.ts'

export const nx: Adapter = {
  name: 'nx',
  match: /^\/v1\/cache\/([^/]+)$/,
  // Nx fails the build if a write gets any status other than 200, 403 or 409.
  statusFor: (code, { method }) => (method === 'PUT' && code !== 'invalid' ? 403 : undefined),
  async serve(call, hash) {
    const key = `nx/${decodePath(hash)}`
    allow(call.exchange, 'GET', 'HEAD', 'PUT')
    // Nx panics if a download is cut short.
    if (call.exchange.request.method !== 'PUT') return call.sendWholeBlob(await call.find(key))
    call.requireWriter()
    if ((await call.core.keys.get(key)) || !(await call.put(key, { onlyIfAbsent: true })))
      throw new HttpError(409, 'it is there already')
    call.ok()
  },
}
