import { periodicYield } from '../../shared/async/concurrency.ts'
import { releaseBuffer } from '../../shared/base/buffers.ts'
import { explain, PeercacheError } from '../../shared/base/errors.ts'
import { fileCallsFor } from '../../shared/io/file-calls.ts'
import { formatId, parseId } from '../../shared/model/ids.ts'
import type { Tree } from '../../shared/model/tree.ts'
import type { Fetched, Offer } from '../../shared/socket/local-api.ts'
import { ask, type Options, resultOf } from '../base/ask.ts'
import { CopyPool } from './copy-pool.ts'
import { type LinkMethod, makesLinks, type Placed, Placer } from './placer.ts'
import { Target } from './target.ts'

export interface CheckoutOptions extends Options {
  /**
   * How files are placed. The default, `auto`, clones where the file system can and copies otherwise. `hard` and
   * `symlink` link to the cache's own files, unless the tree is writable.
   */
  link?: LinkMethod
  /** Replace files that are in the tree's way. A directory is never replaced. */
  force?: boolean
}

export interface CheckedOut extends Pick<Fetched, 'digest' | 'received' | 'peers'> {
  /** The number and total size of the tree's regular files. */
  files: number
  bytes: number
  placed: Placed
  command?: string[]
  /** The command's working directory, relative to the tree. It is empty for the tree's root. */
  cwd: string
}

const linkMethods = ['auto', 'hard', 'symlink', 'copy'] as const

/**
 * Returns a function that runs a generator of blocking steps to its end, and periodically yields to the event loop
 * between steps.
 */
function stepper(signal: AbortSignal | undefined): <Result>(steps: Generator<void, Result>) => Promise<Result> {
  const yieldIfDue = periodicYield()
  return async (steps) => {
    for (;;) {
      const step = steps.next()
      if (step.done) return step.value
      const yielding = yieldIfDue()
      if (yielding) await yielding.then(() => signal?.aborted && steps.throw(signal.reason))
    }
  }
}

async function layOut(id: string, target: Target, options: CheckoutOptions): Promise<CheckedOut> {
  const { link = 'auto', onProgress, signal } = options
  const perform = stepper(signal)
  const text: Buffer[] = []
  let work: { tree: Tree; placer: Placer; pool: CopyPool; doneBytes: number; totalBytes: number } | undefined
  /** Creates the files of an offer, and returns the blobs whose bytes the agent must send. */
  async function takeOffer(placer: Placer, pool: CopyPool, offer: Offer): Promise<number[]> {
    await perform(placer.linkOrClone(offer))
    const copies = placer.pooledCopies(offer)
    return perform(placer.placeRest(offer, copies, copies.jobs.length > 0 ? await pool.run(copies.jobs, signal) : []))
  }
  try {
    const steps = ask('checkout', { id, links: makesLinks(link), symbolic: link === 'symlink', packs: true }, options)
    const { digest, received, peers } = await resultOf(steps, async (message) => {
      if (message.type === 'tree') {
        const tree = JSON.parse(Buffer.concat(text.splice(0)).toString()) as Tree
        target.prepare(tree)
        const totalBytes = tree.blobs.reduce((sum, { size }) => sum + size, 0)
        const calls = fileCallsFor(tree.files.length)
        work = {
          tree,
          placer: new Placer(tree, target, link, message.cache, calls),
          pool: new CopyPool(calls, message.cold ? 1 : 0),
          doneBytes: 0,
          totalBytes,
        }
        message.reply({ type: 'want', blobs: [], foreign: work.placer.isForeign })
        // The threads start while this one makes the directories, and the agent waits for its first files.
        work.pool.startWorkersFor(work.placer.pooledBlobs)
        await perform(work.placer.begin())
      } else if (message.type === 'data') {
        if (!work) text.push(message.payload)
        else
          await perform(work.placer.receive(message.blob ?? -1, message.payload)).then(() =>
            releaseBuffer(message.payload),
          )
      } else if (message.type === 'offer' && work) {
        message.reply({ type: 'want', blobs: await takeOffer(work.placer, work.pool, message) })
        for (const blob of message.blobs) work.doneBytes += work.tree.blobs[blob]?.size ?? 0
        onProgress?.({ phase: 'placing', doneBytes: work.doneBytes, totalBytes: work.totalBytes })
      }
    })
    if (!work) throw new PeercacheError('failed', 'the agent sent no tree')
    const { tree, placer } = work
    await perform(placer.finish())
    signal?.throwIfAborted()
    target.commit(tree)
    const bytes = tree.files.reduce((sum, { blob, slice }) => sum + ((slice ?? tree.blobs[blob])?.size ?? 0), 0)
    return {
      digest,
      files: tree.files.length,
      bytes,
      placed: placer.placed,
      received,
      peers,
      command: tree.command,
      cwd: tree.cwd,
    }
  } finally {
    work?.placer.close()
    void work?.pool.close()
  }
}

/** Checks a tree out into a directory, which is created if necessary. Either all of the tree appears, or none. */
export async function checkout(id: string, directory: string, options: CheckoutOptions = {}): Promise<CheckedOut> {
  const checked = formatId(parseId(id))
  if (!linkMethods.includes(options.link ?? 'auto'))
    throw new PeercacheError('invalid', `link must be one of ${linkMethods.join(', ')}`)
  if (directory === '') throw new PeercacheError('invalid', 'the directory to check out into is an empty path')
  try {
    const target = new Target(directory, options.force ?? false)
    return await layOut(checked, target, options).finally(() => target.close())
  } catch (error) {
    throw options.signal?.aborted ? options.signal.reason : explain(error, `cannot check out into ${directory}`)
  }
}
