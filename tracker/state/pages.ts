/** Stores long byte strings in the shared state, as base64 pages that are named `PREFIX:0`, `PREFIX:1` and so on. */
import { inPages } from '../../shared/async/batches.ts'
import { KiB } from '../../shared/base/limits.ts'
import type { SharedState, Table } from './shared-state.ts'

const pageBytes = 256 * KiB
const pagesAtOnce = 16

export function pageNamesOf(prefix: string, length: number): string[] {
  return Array.from({ length: Math.ceil(length / pageBytes) }, (_, page) => `${prefix}:${page}`)
}

export async function writePages(
  state: SharedState,
  table: Table<string>,
  prefix: string,
  bytes: Buffer,
): Promise<void> {
  for (const pages of inPages([...pageNamesOf(prefix, bytes.length).entries()], pagesAtOnce)) {
    await state.update(
      table,
      pages.map(([, name]) => name),
      (_, position) => {
        const start = (pages[position]?.[0] ?? 0) * pageBytes
        return bytes.toString('base64', start, start + pageBytes)
      },
    )
  }
}

/** Returns `undefined` if a page is missing. */
export async function readPages(
  state: SharedState,
  table: Table<string>,
  prefix: string,
  length: number,
): Promise<Buffer | undefined> {
  const bytes = Buffer.alloc(length)
  let filled = 0
  for (const names of inPages(pageNamesOf(prefix, length), pagesAtOnce))
    for (const page of await state.read(table, names)) filled += bytes.write(page ?? '', filled, 'base64')
  return filled === length ? bytes : undefined
}
