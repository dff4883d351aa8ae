/** Who may use an HTTP listener. */
import { createHash, timingSafeEqual } from 'node:crypto'
import type { IncomingHttpHeaders } from 'node:http'
import { isLoopback } from '../config/address.ts'

export class HttpError extends Error {
  constructor(
    readonly status: number,
    message: string,
    readonly headers: Record<string, string> = {},
  ) {
    super(message)
  }
}

export type Guard = (headers: IncomingHttpHeaders) => void

const hashOf = (text: string): Buffer => createHash('sha256').update(text).digest()

/** Takes any of the passwords: as a Bearer token, or by Basic with any user name. */
export function passwordGuard(passwords: () => string[], mend: string): Guard {
  return ({ authorization = '' }) => {
    const [, scheme = '', value = ''] = /^(\w+) +(.*)$/.exec(authorization) ?? []
    const basic =
      scheme.toLowerCase() === 'basic'
        ? Buffer.from(value, 'base64')
            .toString()
            .replace(/^[^:]*:/, '')
        : undefined
    const given = hashOf(basic ?? (scheme.toLowerCase() === 'bearer' ? value : ''))
    if (passwords().some((password) => timingSafeEqual(given, hashOf(password)))) return
    throw new HttpError(401, mend, { 'www-authenticate': 'Basic realm="peercache", charset="UTF-8"' })
  }
}

/** A web page can have its visitor's browser call loopback, also under a name of its own that points there. */
export const loopbackGuard: Guard = ({ host = 'localhost', origin, 'sec-fetch-site': site, 'sec-fetch-dest': use }) => {
  const name = host
    .replace(/:\d*$/, '')
    .replace(/^\[(.*)\]$/, '$1')
    .toLowerCase()
  if (name !== 'localhost' && !isLoopback(name)) throw new HttpError(403, 'call this listener localhost or 127.0.0.1')
  const isEmbedded = (site === 'cross-site' || site === 'same-site') && use !== 'document'
  if (isEmbedded || (origin !== undefined && origin !== `http://${host}`))
    throw new HttpError(403, 'web pages may not use this listener')
}
