import { PeercacheError } from './errors.ts'
import { limits } from './limits.ts'
import { quote } from './text.ts'

/** A SHA-256 in lower-case hex. */
export type Digest = string & { readonly brand: 'Digest' }

/** A path inside the origin: relative, with no empty, `.` or `..` part. */
export type OriginPath = string & { readonly brand: 'OriginPath' }

/** What a user asks for. A shortid is another spelling of its path, so it has no kind of its own. */
export type Id = { kind: 'digest'; digest: Digest } | { kind: 'name'; path: OriginPath }

const digestForm = /^(?:sha256:)?([0-9a-f]{64})$/i
const shortidForm = /^(?:sid:)?(?:0x)?([0-9a-f]{3})([0-9a-f]{3})([0-9a-f]{2})$/i
const shortidPath = /^[0-9a-f]{3}\/[0-9a-f]{3}\/[0-9a-f]{2}$/

export function parseId(text: string): Id {
  if (/^path:/i.test(text)) return { kind: 'name', path: parseOriginPath(text.slice('path:'.length)) }
  const hex = text.trim().toLowerCase()
  const digest = digestForm.exec(hex)?.[1]
  if (digest !== undefined) return { kind: 'digest', digest: digest as Digest }
  const shortid = shortidForm.exec(hex)
  if (shortid) return { kind: 'name', path: shortid.slice(1).join('/') as OriginPath }
  throw new PeercacheError(
    'invalid',
    `${quote(text)} is not an id; write sha256:<64 hex digits>, sid:<8 hex digits> or path:<path in the origin>`,
  )
}

export function parseOriginPath(text: string): OriginPath {
  const refusal = (cause: string): PeercacheError => new PeercacheError('invalid', `the path ${quote(text)} ${cause}`)
  if (Buffer.byteLength(text) > limits.maxPathBytes) throw refusal(`is longer than ${limits.maxPathBytes} bytes`)
  if (/[\0\p{Cs}]/u.test(text)) throw refusal('has a character that no file name can have')
  if (text.startsWith('/')) throw refusal('is absolute; give it relative to the origin directory')
  const parts = text.split('/').filter((part) => part !== '' && part !== '.')
  if (parts.includes('..')) throw refusal('has ".." in it; give it from the top of the origin directory')
  if (parts.length === 0) throw refusal('names no file')
  return parts.join('/') as OriginPath
}

/** A label for agents that are near one another, such as a rack's or a site's name. Letter case does not count. */
export function parseZone(text: string): string {
  if (/^[\p{L}\p{N}_.:/-]{1,64}$/u.test(text.trim())) return text.trim().toLowerCase()
  throw new PeercacheError('invalid', `${quote(text)} is not a zone: 1 to 64 letters, digits or _.:/-`)
}

export function isShortid(path: OriginPath): boolean {
  return shortidPath.test(path)
}

export function formatDigest(digest: Digest): string {
  return `sha256:${digest}`
}

/** Every id that names the path, the shortid first. */
export function namesOf(path: OriginPath): [string, ...string[]] {
  return isShortid(path) ? [`sid:${path.replaceAll('/', '')}`, `path:${path}`] : [`path:${path}`]
}

export function formatId(id: Id): string {
  return id.kind === 'digest' ? formatDigest(id.digest) : namesOf(id.path)[0]
}

export function digestFromBytes(bytes: Uint8Array): Digest {
  if (bytes.length !== 32) throw new PeercacheError('invalid', `a digest has 32 bytes, not ${bytes.length}`)
  return Buffer.from(bytes.buffer, bytes.byteOffset, 32).toString('hex') as Digest
}

export function digestToBytes(digest: Digest): Buffer {
  return Buffer.from(digest, 'hex')
}
