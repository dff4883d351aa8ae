/** Lists the members of a `tar` or `ar` archive. Neither is compressed, so a member is a slice of its archive. */
import { isUtf8 } from 'node:buffer'
import { Header, type HeaderData } from 'tar/header'
import { Pax } from 'tar/pax'
import { limits } from '../../shared/base/limits.ts'
import { escapeBytes, quote } from '../../shared/base/text.ts'
import { invalidTree } from '../../shared/model/manifest.ts'

export type ArchiveMember = { name: string } & (
  | { kind: 'file'; mode: number; offset: number; size: number }
  | { kind: 'link' | 'hard link'; target: string }
  | { kind: 'directory' }
)

/** Reads bytes of the archive. It returns fewer than `length` only at the end of the archive. */
export type ReadAt = (offset: number, length: number) => Promise<Buffer>

const tarBlockBytes = 512

/** Decodes a name, which ends at a zero byte. Two names that are not UTF-8 could decode to the same text. */
function textOf(bytes: Buffer): string {
  const name = bytes.includes(0) ? bytes.subarray(0, bytes.indexOf(0)) : bytes
  if (isUtf8(name)) return name.toString()
  throw invalidTree(
    `it has the name ${quote(escapeBytes(name))}, which is not UTF-8; rename that, and make the archive again`,
  )
}

/** Throws if one of the names in a tar header, where no extended header overrides it, is not UTF-8. */
function checkNames(unit: Buffer, extended: HeaderData | undefined): void {
  if (extended?.path === undefined) textOf(unit.subarray(0, 100))
  if (extended?.path === undefined && unit.toString('latin1', 257, 263) === 'ustar\0') textOf(unit.subarray(345, 500))
  if (extended?.linkpath === undefined) textOf(unit.subarray(157, 257))
}

/** Likewise for a pax header. Its other records, such as extended attributes, may be binary. */
function checkPaxNames(bytes: Buffer): void {
  for (let at = 0; at < bytes.length;) {
    const [start = '', length = 0, key] = /^(\d+) ([^=]*)=/.exec(bytes.toString('latin1', at, at + 256)) ?? []
    if (key === 'path' || key === 'linkpath') textOf(bytes.subarray(at + start.length, at + Number(length) - 1))
    at += Number(length) || Infinity
  }
}

export async function* tarMembers(read: ReadAt, size: number): AsyncGenerator<ArchiveMember> {
  let extended: HeaderData | undefined
  for (let [at, headers] = [0, 0]; at < size; headers++) {
    const unit = await read(at, tarBlockBytes)
    const header = unit.length === tarBlockBytes ? decodeTarHeader(unit, extended) : undefined
    if (header?.nullBlock) return
    if (!header?.cksumValid || header.size === undefined)
      throw invalidTree(`it has no tar header at byte ${at}; it must not be compressed`)
    if (headers > 3 * limits.maxTreeEntries) throw invalidTree(`it has more than ${limits.maxTreeEntries} members`)
    const { type, mode = 0o644, size: length } = header
    const [name, target, offset] = [
      extended?.path ?? header.path ?? '',
      extended?.linkpath ?? header.linkpath ?? '',
      at + tarBlockBytes,
    ]
    if (offset + length > size) throw invalidTree(`it is cut short in ${quote(name)}`)
    at = offset + Math.ceil(length / tarBlockBytes) * tarBlockBytes
    if (type === 'GlobalExtendedHeader') continue
    if (type === 'ExtendedHeader' || type === 'NextFileHasLongPath' || type === 'NextFileHasLongLinkpath') {
      if (length > limits.minBlockBytes) throw invalidTree(`it has an overlong header at byte ${offset}`)
      const bytes = await read(offset, length)
      if (type !== 'ExtendedHeader')
        extended = { ...extended, [type === 'NextFileHasLongPath' ? 'path' : 'linkpath']: textOf(bytes) }
      else if (bytes.includes(' GNU.sparse.')) throw invalidTree('it has a sparse member')
      else {
        checkPaxNames(bytes)
        extended = Pax.parse(bytes.toString(), extended)
      }
      continue
    }
    checkNames(unit, extended)
    extended = undefined
    if (type === 'File' || type === 'OldFile' || type === 'ContiguousFile')
      yield { name, kind: 'file', mode, offset, size: length }
    else if (type === 'Directory') yield { name, kind: 'directory' }
    else if (type === 'SymbolicLink' || type === 'Link')
      yield { name, kind: type === 'Link' ? 'hard link' : 'link', target }
    else throw invalidTree(`its member ${quote(name)} is no file, link or directory`)
  }
}

function decodeTarHeader(unit: Buffer, extended: HeaderData | undefined): Header | undefined {
  try {
    return new Header(unit, 0, extended)
  } catch {
    return undefined
  }
}

const arMagic = '!<arch>\n'
const arHeaderBytes = 60

/** Yields the members of an `ar` archive. It understands both the GNU and the BSD format for long names. */
export async function* arMembers(read: ReadAt, size: number): AsyncGenerator<ArchiveMember> {
  if ((await read(0, arMagic.length)).toString('latin1') !== arMagic) throw invalidTree('it is not an ar archive')
  let longNames: Buffer = Buffer.alloc(0)
  for (let [at, headers] = [arMagic.length, 0]; at < size; headers++) {
    const header = await read(at, arHeaderBytes)
    const field = (start: number, end: number): string => header.toString('utf8', start, end).trimEnd()
    if (header.toString('latin1', 58) !== '`\n' || !/^\d+$/.test(field(48, 58)))
      throw invalidTree(`it has no ar header at byte ${at}`)
    if (headers > limits.maxTreeEntries) throw invalidTree(`it has more than ${limits.maxTreeEntries} members`)
    let [name, offset, length] = [textOf(header.subarray(0, 16)).trimEnd(), at + arHeaderBytes, Number(field(48, 58))]
    if (offset + length > size) throw invalidTree(`it is cut short in ${quote(name)}`)
    at = offset + length + (length % 2)
    if (name === '//') {
      if (length > limits.maxManifestBytes) throw invalidTree('its table of names is too long')
      longNames = await read(offset, length)
    } else if (/^\/\d+$/.test(name)) {
      const start = Number(name.slice(1))
      const line = longNames.toString('latin1', start, start + limits.maxPathBytes).replace(/\/?\n.*/s, '')
      name = textOf(Buffer.from(line, 'latin1'))
    } else if (/^#1\/\d+$/.test(name)) {
      const nameBytes = Number(name.slice(3))
      if (nameBytes > Math.min(length, limits.maxPathBytes))
        throw invalidTree(`it has an overlong name at byte ${offset}`)
      ;[name, offset, length] = [textOf(await read(offset, nameBytes)), offset + nameBytes, length - nameBytes]
    }
    const isTable = ['/', '//', '/SYM64/'].includes(name) || name.startsWith('__.SYMDEF')
    if (!isTable)
      yield {
        name: name.replace(/\/$/, ''),
        kind: 'file',
        mode: parseInt(field(40, 48), 8) || 0o644,
        offset,
        size: length,
      }
  }
}
