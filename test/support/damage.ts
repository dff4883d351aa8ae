/** Harm to files, of the kinds that disks and crashes do. */
import { execFileSync } from 'node:child_process'
import { chmodSync, readdirSync, readFileSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { seededRandom } from './data.ts'

/** Every plain file under a directory, by its path from there. */
export const filesUnder = (directory) =>
  readdirSync(directory, { recursive: true })
    .filter((name) => statSync(join(directory, name)).isFile())
    .sort()

/** Makes `to` an exact copy of `from`, with its files' times to the nanosecond. */
export function restoreDirectory(from, to) {
  rmSync(to, { recursive: true, force: true })
  execFileSync('cp', ['-a', from, to])
}

/** Runs `harm`, and then restores the file's time and mode, which a failing disk would not change. */
function keepingTimeAndMode(path, harm) {
  const { mode, mtimeNs } = statSync(path, { bigint: true })
  chmodSync(path, 0o600)
  harm()
  chmodSync(path, Number(mode))
  execFileSync('touch', ['-d', `@${mtimeNs / 10n ** 9n}.${String(mtimeNs % 10n ** 9n).padStart(9, '0')}`, path])
}

export function flipBit(path, position, bit = 0) {
  const bytes = readFileSync(path)
  bytes[position] ^= 1 << bit
  keepingTimeAndMode(path, () => writeFileSync(path, bytes))
}

/**
 * Named harms for a file of that size: a bit flip and a truncation in each of `points` equal parts of it, at places that
 * follow from the seed, and then the loss of its last byte and of all its bytes.
 */
export function harmsFor(size, points, seed) {
  const random = seededRandom(`${process.env.SEED ?? 1} ${seed}`)
  const harms = new Map()
  const cutAt = (length) =>
    harms.set(`cut to ${length}`, (path) => keepingTimeAndMode(path, () => truncateSync(path, length)))
  for (let part = 0; part < Math.min(points, size); part++) {
    const somewhere = () => Math.floor(((part + random()) * size) / Math.min(points, size))
    const [position, bit] = [somewhere(), Math.floor(random() * 8)]
    harms.set(`bit ${bit} of byte ${position}`, (path) => flipBit(path, position, bit))
    cutAt(somewhere())
  }
  if (size > 0) [size - 1, 0].forEach(cutAt)
  return harms
}
