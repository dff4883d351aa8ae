/** Prints rows of the inventory as they arrive, so that a million of them need no more memory than a page does. */
import { formatSize } from '../../shared/config/quantities.ts'
import type { PublishedItem } from '../../shared/socket/local-api.ts'
import { print, write } from './terminal.ts'

const toMinute = (time: string): string => `${time.slice(0, time.lastIndexOf(':'))}Z`

function lineOf([
  digest = '',
  kind = '',
  size = '',
  files = '',
  time = '',
  publisher = '',
  rest = '',
]: string[]): string {
  const cells = [
    digest.padEnd(71),
    kind.padEnd(6),
    size.padStart(10),
    files.padStart(6),
    time.padEnd(17),
    publisher.padEnd(12),
  ]
  return [...cells, rest].join('  ').trimEnd()
}

function cellsOf({ digest, kind, size, files, time, publisher, label, refs, expires }: PublishedItem): string[] {
  const notes = [label, ...refs.map((name) => `ref:${name}`), expires && `(--ttl ends ${toMinute(expires)})`]
  return [
    digest,
    kind,
    formatSize(size),
    String(files),
    toMinute(time),
    publisher ?? '-',
    notes.filter(Boolean).join('  '),
  ]
}

/** Prints the rows as a table, or nothing if there are none. */
export async function printPublished(pages: AsyncIterable<PublishedItem[]>): Promise<void> {
  const headings = [['ID', 'KIND', 'SIZE', 'FILES', 'PUBLISHED', 'BY', 'LABEL AND REFS']]
  for await (const page of pages)
    if (page.length > 0) await print(...[...headings.splice(0), ...page.map(cellsOf)].map(lineOf))
}

/** Writes a JSON array with one item on each line, after `before`. It writes nothing until the first page has come. */
export async function writeJsonArray(pages: AsyncIterable<object[]>, before = '', after = ''): Promise<void> {
  let isEmpty = true
  for await (const page of pages) {
    if (page.length === 0) continue
    await write(`${isEmpty ? `${before}[` : ','}\n${page.map((item) => `  ${JSON.stringify(item)}`).join(',\n')}`)
    isEmpty = false
  }
  await write(`${isEmpty ? `${before}[` : '\n'}]${after}\n`)
}
