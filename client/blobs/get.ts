import { releaseBuffer } from '../../shared/base/buffers.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import { formatId, parseId } from '../../shared/model/ids.ts'
import { bytesInExtent, type Fetched } from '../../shared/socket/local-api.ts'
import { ask, type Options, resultOf } from '../base/ask.ts'
import { ExtentCopier } from './extent-copier.ts'
import { Output } from './output.ts'

/** Returns the id in its canonical form. A malformed id fails here, before the agent is contacted. */
function checked(id: string): { id: string } {
  return { id: formatId(parseId(id)) }
}

function requireWhole(fetched: Fetched, size: number): Fetched {
  if (fetched.size === size) return fetched
  throw new PeercacheError('failed', `the agent sent ${size} bytes of a file of ${fetched.size}`)
}

/** Yields a file's bytes in order, each chunk verified. The iteration throws if the whole file cannot be fetched. */
export async function* read(id: string, options: Options = {}): AsyncGenerator<Uint8Array, Fetched> {
  const steps = ask('get', checked(id), options)
  let size = 0
  try {
    for (;;) {
      const step = await steps.next()
      if (step.done) return requireWhole(step.value, size)
      if (step.value.type !== 'data') continue
      size += step.value.payload.length
      yield step.value.payload
    }
  } finally {
    await steps.return(undefined as never)
  }
}

/** Writes a file to `path`, where it appears whole or not at all, with the record's time and executable flag. */
export function get(id: string, path: string, options: Options = {}): Promise<Fetched> {
  return getFile(id, path, options, { mayBlock: false })
}

/** Like `get`. A command, which has nothing else to do meanwhile, sets `mayBlock` (see `ExtentCopier`). */
export async function getFile(
  id: string,
  path: string,
  options: Options,
  { mayBlock }: { mayBlock: boolean },
): Promise<Fetched> {
  const args = checked(id)
  const output = await Output.open(path)
  const copier = new ExtentCopier(output, mayBlock)
  let size = 0
  try {
    const fetched = await resultOf(ask('get', { ...args, extents: output.isSeekable }, options), async (step) => {
      if (step.type === 'data') {
        await output.write(step.payload, size)
        size += step.payload.length
        releaseBuffer(step.payload)
      } else if (step.type === 'extent') {
        const ok = step.extent.offset === size && (await copier.copy(step.extent))
        if (ok) size += bytesInExtent(step.extent)
        step.reply({ type: 'copied', ok })
      }
    })
    await output.finish(requireWhole(fetched, size))
    return fetched
  } finally {
    await Promise.all([copier.close(), output.close()])
  }
}

/** Fetches a file into the agent's cache. For a tree, it also fetches the tree's files. */
export async function prefetch(id: string, options: Options = {}): Promise<Fetched> {
  return resultOf(ask('prefetch', checked(id), options))
}
