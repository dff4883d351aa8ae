/**
 * The client's side of the `checkout` request: it receives a tree from the agent, and creates its files in a staging
 * directory.
 */
import { releaseBuffer } from '../../shared/base/buffers.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { fileCallsFor } from '../../shared/io/file-calls.ts'
import type { Tree } from '../../shared/model/tree.ts'
import type { Fetched, Offer } from '../../shared/socket/local-api.ts'
import { ask, type Options, resultOf } from '../base/ask.ts'
import { isForeignTo, type LinkMethod, makesLinks } from './cache-links.ts'
import { CopyPool } from './copy-pool.ts'
import { type Placed, Placer } from './placer.ts'
import { stepper } from './stepper.ts'
import type { Target } from './target.ts'

/**
 * What the agent has sent. With `old`, both trees are only parts, and `text` is the manifest. Otherwise it is the
 * tree's JSON.
 */
export interface SentTree {
  tree: Tree
  old?: Tree
  text: Buffer
}

export interface Destination {
  /** The tree that the destination has, and the directories whose entries must be sent even if they are the same in both. */
  since?: { id: string; directories: () => string[] }
  /** Returns the part of the tree to make. Without it, all of the tree is made. */
  select?: (received: SentTree) => Promise<Tree>
  /** Returns the target that is prepared for that part, or `undefined` if there is nothing to make. */
  prepare: (part: Tree) => Target | undefined
}

export interface LaidOut extends Fetched, SentTree {
  placed: Placed
}

function decode(text: Buffer, isPart = false): SentTree {
  if (!isPart) return { tree: JSON.parse(text.toString()) as Tree, text }
  const end = text.indexOf('\n')
  return { ...(JSON.parse(text.toString('utf8', 0, end)) as Omit<SentTree, 'text'>), text: text.subarray(end + 1) }
}

/** Returns a byte for each blob, which is 1 if a file needs the blob. */
function neededBlobs({ blobs, files }: Tree): Uint8Array {
  const needed = new Uint8Array(blobs.length)
  for (const { blob } of files) needed[blob] = 1
  return needed
}

export async function layOut(
  id: string,
  { since, select, prepare }: Destination,
  options: Options & { link?: LinkMethod },
): Promise<LaidOut> {
  const { link = 'auto', onProgress, signal } = options
  const perform = stepper(signal)
  const text: Buffer[] = []
  let received: SentTree | undefined
  let work: { placer: Placer; pool: CopyPool; sizes: number[] } | undefined
  const progress = { phase: 'placing' as const, doneBytes: 0, totalBytes: 0 }
  /** Creates the files of an offer, and returns the blobs whose bytes the agent must send. */
  async function takeOffer({ placer, pool, sizes }: NonNullable<typeof work>, offer: Offer): Promise<number[]> {
    await perform(placer.linkOrClone(offer))
    const copies = placer.pooledCopies(offer)
    const wanted = await perform(
      placer.placeRest(offer, copies, copies.jobs.length > 0 ? await pool.run(copies.jobs, signal) : []),
    )
    for (const blob of offer.blobs) progress.doneBytes += sizes[blob] ?? 0
    return wanted
  }
  try {
    const request = {
      id,
      links: makesLinks(link),
      symbolic: link === 'symlink',
      packs: true,
      selects: Boolean(select),
      since: since?.id,
    }
    const fetched = await resultOf(ask('checkout', request, options), async (message) => {
      if (message.type === 'comparing') {
        const list = Buffer.from(['', ...(since?.directories() ?? []), ''].join('\0'))
        message.reply({ type: 'want', blobs: [] }, list.length <= limits.maxBatchBytes ? list : undefined)
      } else if (message.type === 'tree') {
        const { tree } = (received = decode(Buffer.concat(text.splice(0)), message.isPart))
        const part = (await select?.(received)) ?? tree
        const needed = select && neededBlobs(part)
        message.reply({ type: 'want', blobs: [], foreign: isForeignTo(message.cache) }, needed)
        const target = prepare(part)
        if (!target) return
        const [calls, sizes] = [
          fileCallsFor(part.files.length),
          tree.blobs.map(({ size }, blob) => (needed?.[blob] ?? 1) * size),
        ]
        progress.totalBytes = sizes.reduce((sum, size) => sum + size, 0)
        work = {
          placer: new Placer(part, target, link, message.cache, calls),
          pool: new CopyPool(calls, message.cold ? 1 : 0),
          sizes,
        }
        // The threads start while this one makes the directories, and the agent waits for its first files.
        work.pool.startWorkersFor(work.placer.pooledBlobs)
        await perform(work.placer.begin())
      } else if (message.type === 'data') {
        if (!work) text.push(message.payload)
        else
          await perform(work.placer.receive(message.blob ?? -1, message.payload)).then(() =>
            releaseBuffer(message.payload),
          )
      } else if (message.type === 'offer') {
        message.reply({ type: 'want', blobs: work ? await takeOffer(work, message) : [] })
        onProgress?.({ ...progress })
      }
    })
    if (!received) throw new PeercacheError('failed', 'the agent sent no tree')
    if (work) await perform(work.placer.finish())
    signal?.throwIfAborted()
    return { ...fetched, ...received, placed: work?.placer.placed ?? { linked: 0, cloned: 0, copied: 0 } }
  } finally {
    work?.placer.close()
    void work?.pool.close()
  }
}
