/** Turborepo's remote cache. */
import { STATUS_CODES } from 'node:http'
import { limits } from '../../../shared/base/limits.ts'
import { allow, send } from '../../../shared/http/exchange.ts'
import { HttpError } from '../../../shared/http/http-error.ts'
import { type Adapter, decodePath } from './tool-request.ts'

const json = 'application/json'
/** Headers that are stored with an artifact, and sent with it again. */
const echoed = ['x-artifact-duration', 'x-artifact-tag', 'x-artifact-sha', 'x-artifact-dirty-hash']

/** With `--preflight`, Turborepo sends its token only if this allows it. No origin is allowed, so a browser gains nothing. */
const preflightHeaders = {
  'access-control-allow-headers': [
    'Authorization',
    'Content-Type',
    'User-Agent',
    'x-artifact-client-ci',
    ...echoed,
  ].join(', '),
  'access-control-allow-methods': 'GET, HEAD, PUT, POST, OPTIONS',
}

export const turborepo: Adapter = {
  name: 'turborepo',
  match: /^\/v8\/artifacts\/([^/]+)$/,
  isPreflight: ({ method }) => method === 'OPTIONS',
  // Turborepo reads the body of a 403, and reports one that is not this JSON as a fault of its own.
  errorBody: ({ status, message }) => ({
    error: { code: (STATUS_CODES[status] ?? 'error').toLowerCase().replaceAll(' ', '_'), message },
  }),
  async serve(call, hash) {
    const { exchange } = call
    if (exchange.request.method === 'OPTIONS') {
      send(exchange.response, 200, '', undefined, preflightHeaders)
      return
    }
    if (hash === 'status' || hash === 'events') {
      allow(exchange, ...(hash === 'status' ? ['GET', 'HEAD'] : ['POST']))
      call.ok(hash === 'status' ? '{"status":"enabled"}' : '{}', json)
      return
    }
    allow(exchange, 'GET', 'HEAD', 'PUT')
    const query = new URLSearchParams(exchange.request.query)
    const team = query.get('teamId') || query.get('slug') || ''
    // Teams whose names are not UTF-8 would share their keys.
    if (team.includes('\ufffd')) decodePath(exchange.request.query)
    const key = `turborepo/${encodeURIComponent(team)}/${decodePath(hash)}`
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
