/** A list of files to copy from the cache, in a form that is cheap to pass to other threads. */
import type { ExpectedContent } from './content-check.ts'

export interface CopyJob extends ExpectedContent {
  /** A file in the cache, which may be a pack, and where the content starts in it. */
  source: string
  offset: number
  path: string
  mode: number
}

/** Posting an object for each job would take longer than copying a short file does, so the jobs are in columns. */
export interface CopyList {
  /** Each job's source, path and digest. A digest that is not needed is empty, and so is a source that repeats. */
  text: string
  /** Each job's offset, size, CRC and mode, and the position of the job that names its source. */
  numbers: Float64Array
  /** It is shared, and has the position of the next job, how many have ended, and a 1 for each that succeeded. */
  state: Int32Array
}

export const stateAt = { next: 0, ended: 1, succeeded: 2 }

const [textColumns, numberColumns] = [3, 5]

export function encodeCopyList(jobs: readonly CopyJob[]): CopyList {
  const [texts, numbers] = [[] as string[], new Float64Array(numberColumns * jobs.length)]
  let naming = -1
  jobs.forEach(({ source, offset, size, crc, digest, path, mode }, position) => {
    const at = numberColumns * position
    if (source !== jobs[naming]?.source) naming = position
    texts.push(naming === position ? source : '', path, crc === 0 ? digest : '')
    numbers[at] = offset
    numbers[at + 1] = size
    numbers[at + 2] = crc
    numbers[at + 3] = mode
    numbers[at + 4] = naming
  })
  const state = new Int32Array(new SharedArrayBuffer(4 * (stateAt.succeeded + jobs.length)))
  return { text: texts.join('\0'), numbers, state }
}

/** Returns a function that gives the job at a position, or `undefined` past the end. */
export function decodeCopyList({ text, numbers }: CopyList): (position: number) => CopyJob | undefined {
  const texts = text.split('\0')
  return (position) => {
    const at = numberColumns * position
    if (at >= numbers.length) return undefined
    return {
      source: texts[textColumns * (numbers[at + 4] as number)] as string,
      path: texts[textColumns * position + 1] as string,
      digest: texts[textColumns * position + 2] as string,
      offset: numbers[at] as number,
      size: numbers[at + 1] as number,
      crc: numbers[at + 2] as number,
      mode: numbers[at + 3] as number,
    }
  }
}
