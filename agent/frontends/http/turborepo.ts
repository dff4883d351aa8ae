/** Turborepo's remote cache. */
import { limits } from '../../../shared/base/limits.ts'
import { allow } from '../../../shared/http/exchange.ts'
import { HttpError } from '../../../shared/http/http-error.ts'
import { type Adapter, decodePath } from './tool-request.ts'

const json = 'application/json'
/** Headers that are stored with an artifact, and sent with it again. */
const echoed = ['x-artifact-duration', 'x-artifact-tag', 'x-artifact-sha', 'x-artifact-dirty-hash']

export const turborepo: Adapter = {
  name: 'turborepo',
  match: /^\/v8\/artifacts\/([^/]+)$/,
  async serve(call, hash) {
    const { exchange } = call
    if (hash === 'status' || hash === 'events') {
      allow(exchange, ...(hash === 'status' ? ['GET', 'HEAD'] : ['POST']))
      call.ok(hash === 'status' ? '{"status":"enabled"}' : '{}', json)
      return
    }
    allow(exchange, 'GET', 'HEAD', 'PUT')
    const query = new URLSearchParams(exchange.request.query)
    const key = `turborepo/${encodeURIComponent(query.get('teamId') || query.get('slug') || '')}/${decodePath(hash)}`
    if (exchange.request.method === 'PUT') {
      const note = JSON.stringify(Object.fromEntries(echoed.map((name) => [name, exchange.request.headers.get(name)])))
      if (Buffer.byteLength(note) > limits.maxNoteBytes)
        throw new HttpError(431, `the x-artifact headers may have ${limits.maxNoteBytes} bytes in all`)
      await call.put(key, { note })
      call.ok('{"urls":[]}', json)
      return
    }
    const value = await call.find(key)
    const stored = Object.entries(JSON.parse(value.note) as object).filter(([name]) => echoed.includes(name))
    await call.sendBlob(value, Object.fromEntries(stored.map(([name, value]) => [name, String(value)])))
  },
}
