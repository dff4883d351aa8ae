/** Parses one `.isolated` file: Chromium's format for a tree, with `dirs` added for empty directories. */
import { PeercacheError } from '../base/errors.ts'
import { limits } from '../base/limits.ts'
import { detectEncoding, quote } from '../base/text.ts'
import { formatSize } from '../config/quantities.ts'
import { type Algo, algos, type ContentId, contentId, isDigest } from './ids.ts'
import { positionOfJsonFault } from './json-position.ts'

export interface ListedFile {
  path: string
  id: ContentId
  size: number
  /** Permission bits only. */
  mode: number
  /** Set if the file is an archive. A checkout then has its members, in the same directory, instead of the file. */
  archive?: 'tar' | 'ar'
}

export interface ListedLink {
  path: string
  target: string
}

/** 0: writable. 1: files are read-only. 2: directories too. */
export type ReadOnly = 0 | 1 | 2

export interface Manifest {
  command?: string[]
  cwd?: string
  readOnly?: ReadOnly
  files: ListedFile[]
  links: ListedLink[]
  directories: string[]
  includes: ContentId[]
}

/** The keys allowed at the top level. `os` comes from format versions before 1.4, and is ignored. */
const rootKeys = ['algo', 'command', 'dirs', 'files', 'includes', 'os', 'read_only', 'relative_cwd', 'version']
const opening = new RegExp(`^\\s*\\{\\s*(\\}|"(${rootKeys.join('|')})")`)
const openingBytes = 256

/** Returns an error that says what is wrong with a manifest. The caller adds which manifest, with `rethrowInvalidTree`. */
export function invalidTree(cause: string): PeercacheError {
  return new PeercacheError('invalid', cause)
}

/** A quick test, from a blob's size and first bytes, of whether it is worth parsing. Every manifest passes it. */
export function mayBeManifest(start: Uint8Array, size: number): boolean {
  // The first byte must be an opening brace, white space, part of a byte-order mark, or the zero byte of UTF-16.
  if (size > limits.maxManifestBytes || !'{ \t\r\n\xef\xfe\xff\0'.includes(String.fromCharCode(start[0] ?? 1)))
    return false
  return opening.test(new TextDecoder(detectEncoding(start)).decode(start.subarray(0, openingBytes)))
}

/** A fast path: this matches most paths, and those need no further checks. */
const plainPath = /^(?=.{1,255}$)\.?[\w@+-][\w@+.-]*(?:\/\.?[\w@+-][\w@+.-]*)*$/

/**
 * Validates and normalises a path inside a tree. The result has no empty, `.` or `..` part. The root is the empty path.
 */
export function parseTreePath(text: string): string {
  if (plainPath.test(text)) return text
  const refusal = (cause: string): PeercacheError => invalidTree(`the path ${quote(text)} ${cause}`)
  if (text.length > limits.maxPathBytes / 4 && Buffer.byteLength(text) >= limits.maxPathBytes) {
    throw refusal(`has ${limits.maxPathBytes} bytes or more`)
  }
  if (/[\0\p{Cs}]/u.test(text)) throw refusal('has a character that no file name can have')
  if (text.startsWith('/')) throw refusal('is absolute')
  const parts = text.split('/').filter((part) => part !== '' && part !== '.')
  // A program on Windows would take a backslash for a separator.
  if (/(^|[\\/])\.\.([\\/]|$)/.test(text)) throw refusal('has ".." in it')
  if (parts.some((part) => part.length > limits.maxNameBytes / 4 && Buffer.byteLength(part) > limits.maxNameBytes)) {
    throw refusal(`has a name of more than ${limits.maxNameBytes} bytes`)
  }
  return parts.join('/')
}

export function parseLinkTarget(path: string, target: unknown): string {
  const usable = typeof target === 'string' && /^[^\0\p{Cs}]+$/u.test(target)
  if (usable && Buffer.byteLength(target) < limits.maxPathBytes) return target
  throw invalidTree(`the link ${quote(path)} has a target that no link can have`)
}

/** Refuses deep nesting and huge counts before `JSON.parse` has built them. */
function checkOutline(text: string): void {
  const [deepest, mostValues] = [3, limits.maxTreeEntries * 6]
  let [depth, values] = [0, 0]
  // A regular expression is compiled to machine code at once, whereas a loop would start in the interpreter.
  const plainRun = /[^"\\]*/y
  // This matches one file's entry as `archive` writes it, which is most of a manifest. It counts as this many values.
  const [plainEntry, entryValues] = [/"[^"\\]*":\{"h":"\w*","m":\d+,"s":\d+\},/y, 3]
  for (let at = 0; at < text.length; at++) {
    for (plainEntry.lastIndex = at; depth < deepest && plainEntry.test(text); at = plainEntry.lastIndex)
      values += entryValues
    const character = text[at]
    if (character === '"') {
      for (let from = at + 1; ; from = at + 2) {
        plainRun.lastIndex = from
        at = plainRun.test(text) ? plainRun.lastIndex : text.length
        if (text[at] !== '\\') break
      }
    } else if (character === '{' || character === '[') {
      if (++depth > deepest) throw invalidTree('it is nested deeper than the format is')
    } else if (character === '}' || character === ']') {
      depth--
    } else if (character === ',') {
      values++
    }
    if (values > mostValues) throw invalidTree(`it has more than ${limits.maxTreeEntries} entries`)
  }
}

type Fields = Partial<Record<string, unknown>>

function fieldsOf(value: unknown, what: () => string, known?: string[]): Fields {
  if (typeof value !== 'object' || value === null || Array.isArray(value))
    throw invalidTree(`${what()} is not an object`)
  if (known)
    for (const key in value) if (!known.includes(key)) throw invalidTree(`${what()} has the unknown key ${quote(key)}`)
  return value
}

function stringsOf(value: unknown, key: string): string[] {
  if (value === undefined) return []
  if (Array.isArray(value) && value.every((item) => typeof item === 'string' && !item.includes('\0')))
    return value as string[]
  throw invalidTree(`"${key}" is not a list of strings`)
}

function isCount(value: unknown, most: number): value is number {
  return typeof value === 'number' && Number.isInteger(value) && value >= 0 && value <= most
}

function parseHash(hash: unknown, algo: Algo | undefined, what: () => string): ContentId {
  const id = typeof hash === 'string' ? contentId(hash, algo) : undefined
  if (!id) throw invalidTree(`${what()} is not a ${algo ?? 'sha-256, sha-1 or sha-512'} hash`)
  return id
}

/** Isolate makes a file executable unless its entry has a mode, because manifests from Windows have none. */
const defaultMode = 0o755

const entryKeys = ['h', 'l', 'm', 's', 't']

/** A fast path for a file's entry as `archive` writes it. Returns `undefined` for any other entry. */
function parsePlainEntry(path: string, value: unknown): ListedFile | undefined {
  const { h, m, s } = (value ?? {}) as Fields
  if (typeof h !== 'string' || !isCount(m, 0o777) || !isCount(s, limits.maxBlobBytes)) return undefined
  if (Object.keys(value as Fields).length > 3 || !isDigest(h) || !plainPath.test(path)) return undefined
  return { path, id: { kind: 'digest', digest: h }, size: s, mode: m, archive: undefined }
}

function parseEntry(written: string, value: unknown, algo: Algo | undefined): ListedFile | ListedLink {
  const path = parseTreePath(written)
  const name = (): string => `the entry ${quote(written)}`
  if (path === '' || written.endsWith('/')) throw invalidTree(`${name()} names no file`)
  const { h, l, m = defaultMode, s, t = 'basic' } = fieldsOf(value, name, entryKeys)
  if ((h === undefined) === (l === undefined)) throw invalidTree(`${name()} must have one of "h" and "l"`)
  if (l !== undefined) return { path, target: parseLinkTarget(path, l) }
  if (!isCount(s, limits.maxBlobBytes))
    throw invalidTree(`${name()} needs a size "s" of ${formatSize(limits.maxBlobBytes)} at most`)
  if (!isCount(m, 0o177777)) throw invalidTree(`${name()} has an "m" that is no mode`)
  if (t !== 'basic' && t !== 'tar' && t !== 'ar') throw invalidTree(`${name()} has a "t" other than basic, tar and ar`)
  const id = parseHash(h, algo, () => `"h" of ${quote(written)}`)
  return { path, id, size: s, mode: m & 0o777, archive: t === 'basic' ? undefined : t }
}

function decode(bytes: Uint8Array): unknown {
  if (!mayBeManifest(bytes, bytes.length)) throw invalidTree('it is not a .isolated file; archive makes those')
  let text: string
  try {
    text = new TextDecoder(detectEncoding(bytes), { fatal: true }).decode(bytes)
  } catch {
    throw invalidTree('it is neither UTF-8 nor UTF-16')
  }
  checkOutline(text)
  try {
    return JSON.parse(text)
  } catch {
    throw invalidTree(`it is not valid JSON at ${positionOfJsonFault(text)}`)
  }
}

/**
 * Whether a backslash in this manifest is part of a name. Isolate always takes it for the separator of Windows. It is kept only
 * in a manifest that `archive` could have written, which has an `algo`, the version 1.6, and a mode for every file.
 */
function keepsBackslashes({ algo, dirs, os, relative_cwd: cwd, version }: Fields, files: Fields): boolean {
  if (algo === undefined || version !== '1.6' || os !== undefined) return false
  const entries = Object.values(files).map((entry) => (entry ?? {}) as Fields)
  if (entries.some(({ h }) => h !== undefined)) return entries.every(({ h, m }) => h === undefined || m !== undefined)
  // With no file to go by, the sign is that `archive` lists such a working directory.
  const paths = [...Object.keys(files), ...stringsOf(dirs, 'dirs')]
  return typeof cwd !== 'string' || !cwd.includes('\\') || paths.some((path) => `${path}/`.startsWith(`${cwd}/`))
}

/** Returns the manifest with slashes for the separators of Windows, in its paths and its links' targets. */
function withSlashes(root: Fields): Fields {
  const files = fieldsOf(root.files ?? {}, () => '"files"')
  if (keepsBackslashes(root, files)) return root
  const slashed = (text: unknown): unknown => (typeof text === 'string' ? text.replaceAll('\\', '/') : text)
  const convert = (path: unknown): unknown => {
    if (typeof path === 'string' && /^[a-z]:\\/i.test(path)) throw invalidTree(`the path ${quote(path)} is absolute`)
    return slashed(path)
  }
  const converted = Object.create(null) as Fields
  for (const [path, entry] of Object.entries(files)) {
    const { l } = (entry ?? {}) as Fields
    converted[convert(path) as string] ??= l === undefined ? entry : { ...(entry as Fields), l: slashed(l) }
  }
  return {
    ...root,
    files: converted,
    dirs: stringsOf(root.dirs, 'dirs').map(convert),
    relative_cwd: convert(root.relative_cwd),
  }
}

export function parseManifest(bytes: Uint8Array): Manifest {
  const written = fieldsOf(decode(bytes), () => 'it', rootKeys)
  const root = bytes.includes(0x5c) ? withSlashes(written) : written
  const { version = '1', relative_cwd: cwd, read_only: readOnly } = root
  if (typeof version !== 'string' || !/^1(\.\d+)*$/.test(version)) throw invalidTree('its "version" is not 1.x')
  const algo = algos.find((one) => typeof root.algo === 'string' && one === root.algo.toLowerCase())
  if (!algo && root.algo !== undefined) throw invalidTree(`its "algo" is not one of ${algos.join(', ')}`)
  if (cwd !== undefined && typeof cwd !== 'string') throw invalidTree('"relative_cwd" is not a string')
  if (readOnly !== undefined && typeof readOnly !== 'boolean' && !isCount(readOnly, 2))
    throw invalidTree('"read_only" is not 0, 1 or 2')
  const command = stringsOf(root.command, 'command')
  const manifest: Manifest = {
    command: command.length > 0 ? command : undefined,
    cwd: cwd && parseTreePath(cwd),
    readOnly: readOnly === undefined ? undefined : (Number(readOnly) as ReadOnly),
    files: [],
    links: [],
    directories: stringsOf(root.dirs, 'dirs').map(parseTreePath),
    includes: stringsOf(root.includes, 'includes').map((hash) =>
      parseHash(hash, algo, () => `the include ${quote(hash)}`),
    ),
  }
  const files = fieldsOf(root.files ?? {}, () => '"files"')
  const paths = Object.keys(files)
  if (paths.length > limits.maxTreeEntries) throw invalidTree(`it has more than ${limits.maxTreeEntries} entries`)
  const mayBePlain = (algo ?? 'sha-256') === 'sha-256'
  for (const path of paths) {
    const entry = (mayBePlain && parsePlainEntry(path, files[path])) || parseEntry(path, files[path], algo)
    if ('target' in entry) manifest.links.push(entry)
    else manifest.files.push(entry)
  }
  return manifest
}

/** What a manifest refers to. */
export interface ManifestListing {
  files: Pick<ListedFile, 'path' | 'id' | 'size'>[]
  includes: ContentId[]
  /** False for JSON that only starts like a manifest, as a package.json may. */
  isTree: boolean
}

/**
 * Returns what a manifest lists, even if `parseManifest` refuses it for some other entry. An earlier release may still
 * check such a tree out, so a weed must keep its files. Returns `undefined` if the bytes are no manifest at all.
 */
export function listingOf(bytes: Uint8Array): ManifestListing | undefined {
  let root: Fields
  try {
    root = fieldsOf(decode(bytes), () => 'it')
  } catch {
    return undefined
  }
  const isObject = (value: unknown): value is Fields => typeof value === 'object' && value !== null
  const idOf = (hash: unknown): ContentId | undefined => (typeof hash === 'string' ? contentId(hash) : undefined)
  const files: ManifestListing['files'] = []
  for (const [path, entry] of isObject(root.files) ? Object.entries(root.files) : []) {
    const { h, s } = (entry ?? {}) as Fields
    const id = idOf(h)
    if (id) files.push({ path, id, size: isCount(s, limits.maxBlobBytes) ? s : 0 })
  }
  const includes = (isObject(root.includes) ? Object.values(root.includes) : []).flatMap((hash) => idOf(hash) ?? [])
  const hasEntries = (isObject(root.files) && !Array.isArray(root.files)) || includes.length > 0
  return { files, includes, isTree: hasEntries && Object.keys(root).every((key) => rootKeys.includes(key)) }
}
