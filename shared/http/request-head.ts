/**
 * Parses the head of an HTTP/1.1 request (RFC 9112). It refuses every form that the RFC lets a server either accept or
 * refuse, so that a proxy in front of it cannot see a request end at another place than it does.
 */
import { limits } from '../base/limits.ts'
import { HttpError } from './http-error.ts'

/** The names are in lower case. The values are Latin-1, with one character for each byte. */
export type RequestHeaders = ReadonlyMap<string, string>

export interface RequestHead {
  method: string
  /** The path as the client sent it, not decoded and without the query. */
  path: string
  query: string
  headers: RequestHeaders
  /** The body's length, or `undefined` if the body is chunked. */
  bodyBytes: number | undefined
  /** Whether the client waits for "100 Continue" before it sends the body. */
  expectsContinue: boolean
  /** Whether the client may send another request on the connection. */
  keepsAlive: boolean
}

const headEnd = Buffer.from('\r\n\r\n')
const requestLine = /^([\w!#$%&'*+.^`|~-]+) ([!->@-~\x80-\xff]+)(?:\?([!-~\x80-\xff]*))? HTTP\/1\.([01])\r\n/
const fieldLine = /([\w!#$%&'*+.^`|~-]+):([\t -~\x80-\xff]*)\r\n/y
/** Finds a control character that no head has, or a line that ends without a carriage return. */
const neverInHead = /[^\t\r\n -~\x80-\xff]|(?<!\r)\n/

const malformed = (what: string): HttpError => new HttpError(400, `the request has ${what}`)

const isBlank = (code: number): boolean => code === 0x20 || code === 0x09

/** Unlike `trim`, it leaves the byte 0xa0, which may end a character in UTF-8. */
function withoutBlanks(value: string): string {
  let [start, end] = [0, value.length]
  while (isBlank(value.charCodeAt(start))) start++
  while (end > start && isBlank(value.charCodeAt(end - 1))) end--
  return value.slice(start, end)
}

/** Parses the lines from `start` to the end of the text. The values of a repeated header are joined with commas. */
export function parseHeaders(text: string, start: number): RequestHeaders {
  const headers = new Map<string, string>()
  for (fieldLine.lastIndex = start; fieldLine.lastIndex < text.length;) {
    const line = fieldLine.exec(text)
    if (!line) throw malformed('a malformed header')
    const [name, value] = [(line[1] as string).toLowerCase(), withoutBlanks(line[2] as string)]
    const earlier = headers.get(name)
    if (earlier === undefined) headers.set(name, value)
    else if (name === 'host') throw malformed('two Host headers')
    else if (name !== 'authorization') headers.set(name, `${earlier}, ${value}`)
  }
  return headers
}

function bodyBytesOf(headers: RequestHeaders, isVersion10: boolean): number | undefined {
  const [length, coding] = [headers.get('content-length'), headers.get('transfer-encoding')]
  if (coding === undefined) {
    if (length === undefined || /^\d+$/.test(length)) return Number(length ?? 0)
    throw malformed('a Content-Length that is not one number')
  }
  if (length !== undefined || isVersion10) throw malformed('Transfer-Encoding with Content-Length or HTTP/1.0')
  if (coding.toLowerCase() !== 'chunked') throw new HttpError(501, 'the only Transfer-Encoding is chunked')
  return undefined
}

function keepsAlive(headers: RequestHeaders, isVersion10: boolean): boolean {
  const options = headers.get('connection')?.toLowerCase().split(',').map(withoutBlanks)
  return !options?.includes('close') && (!isVersion10 || options?.includes('keep-alive') === true)
}

function parseHead(text: string): RequestHead {
  const line = requestLine.exec(text)
  if (!line) throw malformed('a malformed first line; this listener speaks HTTP/1.1, without TLS')
  const [headers, isVersion10] = [parseHeaders(text, line[0].length), line[4] === '0']
  const expectation = isVersion10 ? undefined : headers.get('expect')?.toLowerCase()
  if (!isVersion10 && !headers.has('host')) throw malformed('no Host header')
  if (expectation !== undefined && !/^100-continue(, 100-continue)*$/.test(expectation))
    throw new HttpError(417, 'the only expectation is 100-continue')
  return {
    method: line[1] as string,
    path: line[2] as string,
    query: line[3] ?? '',
    headers,
    bodyBytes: bodyBytesOf(headers, isVersion10),
    expectsContinue: expectation !== undefined,
    keepsAlive: keepsAlive(headers, isVersion10),
  }
}

/**
 * Returns the head at the start of `input`, and how many bytes it takes. Returns `undefined` if the rest of it may yet
 * arrive, and throws an `HttpError` if it is malformed or too long.
 */
export function readHead(input: Buffer): { head: RequestHead; length: number } | undefined {
  let start = 0
  // Some clients send an empty line after a body.
  while (input[start] === 0x0d && input[start + 1] === 0x0a) start += 2
  const end = input.indexOf(headEnd, start)
  const length = end < 0 ? input.length : end + headEnd.length
  if (length > limits.maxHttpHeadBytes)
    throw new HttpError(431, `the request's headers may have ${limits.maxHttpHeadBytes} bytes in all`)
  if (end >= 0) return { head: parseHead(input.toString('latin1', start, end + 2)), length }
  if (!neverInHead.test(input.toString('latin1'))) return undefined
  throw malformed('a malformed line; this listener speaks HTTP/1.1, without TLS')
}
