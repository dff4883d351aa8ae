import { releaseBuffer } from '../../shared/base/buffers.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import { formatId, parseId } from '../../shared/model/ids.ts'
import type { Fetched } from '../../shared/socket/local-api.ts'
import { ask, type Options, resultOf } from '../base/ask.ts'
import { Output } from './output.ts'

/** Returns the id in its canonical form. A malformed id fails here, before the agent is contacted. */
function checked(id: string): { id: string } {
  return { id: formatId(parseId(id)) }
}

/** Yields a file's bytes in order, each chunk verified. The iteration throws if the whole file cannot be fetched. */
export async function* read(id: string, options: Options = {}): AsyncGenerator<Uint8Array, Fetched> {
  const steps = ask('get', checked(id), options)
  let size = 0
  try {
    for (;;) {
      const step = await steps.next()
      if (step.done) {
        if (step.value.size === size) return step.value
        throw new PeercacheError('failed', `the agent sent ${size} bytes of a file of ${step.value.size}`)
      }
      if (step.value.type !== 'data') continue
      size += step.value.payload.length
      yield step.value.payload
    }
  } finally {
    await steps.return(undefined as never)
  }
}

/** Writes a file to `path`, where it appears whole or not at all, with the record's time and executable flag. */
export async function get(id: string, path: string, options: Options = {}): Promise<Fetched> {
  checked(id)
  const output = await Output.open(path)
  try {
    const fetched = await resultOf(read(id, options), (bytes) => output.write(bytes).then(() => releaseBuffer(bytes)))
    await output.finish(fetched)
    return fetched
  } finally {
    await output.close()
  }
}

/** Fetches a file into the agent's cache. For a tree, it also fetches the tree's files. */
export async function prefetch(id: string, options: Options = {}): Promise<Fetched> {
  return resultOf(ask('prefetch', checked(id), options))
}
