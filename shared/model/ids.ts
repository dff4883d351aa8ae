import { PeercacheError } from '../base/errors.ts'
import { limits } from '../base/limits.ts'
import { quote } from '../base/text.ts'
import { parseRemoteId, type RemoteId } from './remote.ts'

/** A SHA-256 in lower-case hex. */
export type Digest = string & { readonly brand: 'Digest' }

/** A path inside the origin: relative, with no empty, `.` or `..` part. */
export type OriginPath = string & { readonly brand: 'OriginPath' }

/** `sha1:` or `sha512:` and lower-case hex: a name for content that was published with that hash too. */
export type Alias = string & { readonly brand: 'Alias' }

/** Identifies a bundle's swarm. Its `bundle:` prefix keeps it distinct from every blob's digest. */
export type BundleId = string & { readonly brand: 'BundleId' }

/** The name of a ref, which is a mutable pointer to a digest that keeps its target. */
export type RefName = string & { readonly brand: 'RefName' }

/** How a manifest refers to a blob. */
export type ContentId = { kind: 'digest'; digest: Digest } | { kind: 'alias'; alias: Alias }

/** What a user asks for. A shortid is another spelling of its path, so it has no kind of its own. */
export type Id = ContentId | { kind: 'name'; path: OriginPath } | { kind: 'ref'; name: RefName } | RemoteId

/** Kinds of hash, as manifests spell them. */
export const algos = ['sha-256', 'sha-1', 'sha-512'] as const
export type Algo = (typeof algos)[number]
export type AliasAlgo = Exclude<Algo, 'sha-256'>

/** The name of each kind of hash, as ids and `node:crypto` spell it. */
export const hashNames = { 'sha-256': 'sha256', 'sha-1': 'sha1', 'sha-512': 'sha512' } as const
const hexLengths = { 'sha-256': 64, 'sha-1': 40, 'sha-512': 128 }

/** The digest of the empty blob. */
export const emptyDigest = 'e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855' as Digest

const aliasForm = /^(sha1:[0-9a-f]{40}|sha512:[0-9a-f]{128})$/
const digestForm = /^(?:sha256:)?([0-9a-f]{64})$/i
const plainDigestForm = /^[0-9a-f]{64}$/
const shortidForm = /^(?:sid:)?(?:0x)?([0-9a-f]{3})([0-9a-f]{3})([0-9a-f]{2})$/i
const shortidPath = /^[0-9a-f]{3}\/[0-9a-f]{3}\/[0-9a-f]{2}$/

export function parseId(text: string): Id {
  if (/^path:/i.test(text)) return { kind: 'name', path: parseOriginPath(text.slice('path:'.length)) }
  if (/^ref:/i.test(text.trim())) return { kind: 'ref', name: parseRefName(text) }
  if (/^remote:/i.test(text.trim())) return parseRemoteId(text.trim().slice('remote:'.length))
  const hex = text.trim().toLowerCase()
  const digest = digestForm.exec(hex)?.[1]
  if (digest !== undefined) return { kind: 'digest', digest: digest as Digest }
  if (aliasForm.test(hex)) return { kind: 'alias', alias: hex as Alias }
  const shortid = shortidForm.exec(hex)
  if (shortid) return { kind: 'name', path: shortid.slice(1).join('/') as OriginPath }
  throw new PeercacheError(
    'invalid',
    `${quote(text)} is not an id; write sha256:<64 hex digits>, sid:<8 hex digits>, path:<path in the origin>, ref:<name> or remote:<upstream>/<path>`,
  )
}

/** Whether the text is a SHA-256 in lower-case hex, with no prefix. */
export function isDigest(text: string): text is Digest {
  return plainDigestForm.test(text)
}

export function isContentId(id: Id): id is ContentId {
  return id.kind === 'digest' || id.kind === 'alias'
}

/** Parses a ref's name, with or without `ref:` before it. Letter case matters. */
export function parseRefName(text: string): RefName {
  const name = text.trim().replace(/^ref:/i, '')
  const refusal = (cause: string): PeercacheError =>
    new PeercacheError('invalid', `the ref name ${quote(name)} ${cause}`)
  if (!/^[\w.\-/@+]*$/.test(name)) throw refusal('may have only ASCII letters, digits and ._-/@+')
  if (name.length > limits.maxRefBytes) throw refusal(`is longer than ${limits.maxRefBytes} bytes`)
  if (name.split('/').some((part) => ['', '.', '..'].includes(part))) throw refusal('has an empty, "." or ".." part')
  return name as RefName
}

/** Checks what a publisher wants the inventory to call a blob. */
export function parseLabel(text: string): string {
  if (Buffer.byteLength(text) <= limits.maxLabelBytes) return text
  throw new PeercacheError('invalid', `the label ${quote(text)} is longer than ${limits.maxLabelBytes} bytes`)
}

export function aliasOf(algo: AliasAlgo, hex: string): Alias {
  return `${hashNames[algo]}:${hex}` as Alias
}

/**
 * Returns the id for a hash in hex, or `undefined` if it is malformed. Without `algo`, the hash's length decides its
 * kind.
 */
export function contentId(
  text: string,
  algo = algos.find((one) => hexLengths[one] === text.length),
): ContentId | undefined {
  if (!algo || text.length !== hexLengths[algo] || !/^[0-9a-f]+$/i.test(text)) return undefined
  const hex = text.toLowerCase()
  return algo === 'sha-256' ? { kind: 'digest', digest: hex as Digest } : { kind: 'alias', alias: aliasOf(algo, hex) }
}

export function algoOf(id: ContentId): Algo {
  if (id.kind === 'digest') return 'sha-256'
  return id.alias.startsWith('sha1:') ? 'sha-1' : 'sha-512'
}

/** Parses the name of a hash, such as `sha-256`. The hyphen is optional. */
export function parseAlgo(text: string): Algo {
  const algo = algos.find((one) => hashNames[one] === text.trim().toLowerCase().replace('-', ''))
  if (!algo) throw new PeercacheError('invalid', `${quote(text)} is not one of ${algos.join(', ')}`)
  return algo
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

/** Parses a zone: a case-insensitive label for agents that are near one another, such as a rack's or a site's name. */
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
  if (id.kind === 'alias') return id.alias
  if (id.kind === 'ref') return `ref:${id.name}`
  if (id.kind === 'remote') return `remote:${id.upstream}/${id.path}`
  return id.kind === 'digest' ? formatDigest(id.digest) : namesOf(id.path)[0]
}

export function digestFromBytes(bytes: Uint8Array): Digest {
  if (bytes.length !== 32) throw new PeercacheError('invalid', `a digest has 32 bytes, not ${bytes.length}`)
  return (Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, 32)).toString('hex') as Digest
}

export function bundleIdFromBytes(bytes: Uint8Array): BundleId {
  return `bundle:${digestFromBytes(bytes)}` as BundleId
}

export function digestToBytes(digest: Digest): Buffer {
  return Buffer.from(digest, 'hex')
}
