import { isUtf8 } from 'node:buffer'
import { readFileSync, realpathSync } from 'node:fs'
import { PeercacheError } from '../../shared/base/errors.ts'
import { escapeBytes, quote } from '../../shared/base/text.ts'

function entriesOf(file: string): Buffer[] {
  try {
    return readFileSync(file, 'latin1')
      .split('\0')
      .map((entry) => Buffer.from(entry, 'latin1'))
  } catch {
    return []
  }
}

/**
 * Throws if an argument or one of this program's variables is not UTF-8. Node has replaced such bytes with U+FFFD, so the
 * command would act on another name than the one that it was given.
 */
export function requireUtf8Arguments(): void {
  const variables = entriesOf('/proc/self/environ').filter((entry) => entry.toString().startsWith('PEERCACHE_'))
  const other = [...entriesOf('/proc/self/cmdline'), ...variables].find((entry) => !isUtf8(entry))
  if (other) throw new PeercacheError('invalid', `${quote(escapeBytes(other))} is not UTF-8; use another name`)
}

/** Returns the names of the variables that are not UTF-8. Node cannot pass their bytes on to another program. */
export function variablesNotUtf8(): string[] {
  return entriesOf('/proc/self/environ').flatMap((entry) =>
    isUtf8(entry) ? [] : (escapeBytes(entry).split('=')[0] ?? []),
  )
}

/**
 * Throws if the working directory is not UTF-8. A relative path would then lead to one place, and its absolute form to
 * another.
 */
export function requireUtf8Directory(): void {
  let real: Buffer
  try {
    real = realpathSync.native('.', 'buffer')
  } catch {
    return
  }
  if (!isUtf8(real))
    throw new PeercacheError(
      'invalid',
      `the working directory ${quote(escapeBytes(real))} is not UTF-8; start from another`,
    )
}
