import { causeOf } from '../base/errors.ts'
import { printable } from '../base/text.ts'
import { HttpError } from './http-error.ts'
import type { BodyReader } from './request-body.ts'
import type { RequestHead } from './request-head.ts'
import type { Response } from './response.ts'

/** A request, and the response that its handler is to send. */
export interface Exchange {
  request: RequestHead
  body: BodyReader
  response: Response
}

/** Answers a request, or throws. Any error other than an `HttpError` becomes a 500 response. */
export type Handler = (exchange: Exchange) => Promise<void> | undefined

export function send(response: Response, status: number, body = '', type = 'text/plain', headers = {}): undefined {
  const bytes = Buffer.from(body)
  response.begin(status, bytes.length, { 'content-type': type, ...headers })
  response.end(bytes)
}

/** Answers with an error, or cuts the response short if it has begun. */
export function refuse(response: Response, error: unknown): void {
  if (response.status !== 0) {
    response.cutShort()
    return
  }
  const { status, headers, json } = error instanceof HttpError ? error : new HttpError(500, '')
  if (json) send(response, status, JSON.stringify(json), 'application/json', headers)
  else send(response, status, `${printable(causeOf(error))}\n`, undefined, headers)
}

/** Throws a 405 error unless the request uses one of the methods. */
export function allow({ request }: Exchange, ...methods: string[]): void {
  if (!methods.includes(request.method))
    throw new HttpError(405, `use ${methods.join(', ')}`, { allow: methods.join(', ') })
}
