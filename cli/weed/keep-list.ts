/** Parses a keep list from a stream. If a line is ambiguous, the ids of every possible reading are kept. */
import { causeOf, PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { detectEncoding } from '../../shared/base/text.ts'
import { FingerprintBuilder, type FingerprintSet } from '../../shared/model/fingerprints.ts'
import { type Id, parseId } from '../../shared/model/ids.ts'
import { keepHashOf } from '../../shared/model/weed-rule.ts'

const pathLine = /^path:/i
/** `sumLine` matches the output of `sha256sum` and `put`. `taggedSumLine` matches that of `sha256sum --tag`. */
const sumLine = /^\\?((?:sha256:)?[0-9a-f]{64}) [ *]/i
const taggedSumLine = /^\\?SHA(?:2-)?256 ?\(.*\) ?= ([0-9a-f]{64})$/is

function tryId(text: string): Id[] {
  // A quick test first, so that a list of a million file names does not throw a million errors.
  if (!/^path:|[0-9a-f]{8}$/i.test(text)) return []
  try {
    return [parseId(text)]
  } catch {
    return []
  }
}

function parseWords(text: string): Id[] {
  return text
    .split(/\s+/)
    .filter(Boolean)
    .map((word) => {
      // A path may contain spaces, so among other words its end could not be found.
      if (pathLine.test(word)) throw new Error('a path: id needs a line of its own')
      return parseId(word)
    })
}

function parseLine(line: string): Id[] {
  const text = line.trimStart()
  if (text.startsWith('#')) return []
  const bare = text.replace(/\s#.*/s, '').trimEnd()
  if (pathLine.test(text)) {
    if (text.includes('\ufffd')) throw new Error('the path is neither UTF-8 nor UTF-16; save the list as UTF-8')
    return [parseId(text), ...[...new Set([text.trimEnd(), bare])].filter((reading) => reading !== text).flatMap(tryId)]
  }
  const summed = sumLine.exec(text)?.[1] ?? taggedSumLine.exec(text.trimEnd())?.[1]
  if (summed === undefined) return parseWords(bare)
  // The rest may be a file's name, or further ids.
  const rest = bare.replace(/^\S+\s+/, '')
  return [parseId(summed), ...[...(pathLine.test(rest) ? [rest] : []), ...rest.split(/\s+/)].flatMap(tryId)]
}

async function* decode(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<string> {
  let start = Buffer.alloc(0)
  let decoder: InstanceType<typeof TextDecoder> | undefined
  for await (const chunk of chunks) {
    if (decoder) yield decoder.decode(chunk, { stream: true })
    else if ((start = Buffer.concat([start, chunk])).length >= 2) {
      decoder = new TextDecoder(detectEncoding(start))
      yield decoder.decode(start, { stream: true })
    }
  }
  yield decoder?.decode() ?? start.toString()
}

/** Reads the whole list. One invalid line fails it, since skipping the line could weed what it was meant to keep. */
export async function readKeepList(chunks: AsyncIterable<Uint8Array>, name: string): Promise<FingerprintSet> {
  const keep = new FingerprintBuilder()
  let lineNumber = 1
  let pending = ''
  /** True if the current line is so long that its start has already been parsed. */
  let continued = false
  const take = (parse: () => Id[]): void => {
    try {
      for (const id of parse()) keep.add(keepHashOf(id))
      if (keep.count > limits.maxKeepIds) throw new Error(`a keep list may have ${limits.maxKeepIds} ids at most`)
    } catch (error) {
      throw new PeercacheError('invalid', `${name}, line ${lineNumber}: ${causeOf(error)}; nothing was weeded`)
    }
  }
  const takeLine = (line: string): void => {
    take(() => (continued ? parseWords(line.replace(/\s#.*/s, '')) : parseLine(line)))
    continued = false
    lineNumber++
  }
  for await (const text of decode(chunks)) {
    // A CR at the end of a chunk is held back, because an LF may follow it.
    const lines = (pending + text).split(/\r\n|\r(?!$)|\n/)
    pending = lines.pop() ?? ''
    lines.forEach(takeLine)
    if (pending.length <= limits.maxKeepLineLength) continue
    const end = Math.max(pending.lastIndexOf(' '), pending.lastIndexOf('\t'))
    take(() => {
      if (pending.length - end > limits.maxKeepLineLength || pending.includes('#')) {
        throw new Error(`a line that is not all hex ids may have ${limits.maxKeepLineLength} characters at most`)
      }
      return parseWords(pending.slice(0, end))
    })
    pending = pending.slice(end)
    continued = true
  }
  takeLine(pending.replace(/\r$/, ''))
  return keep.build()
}
