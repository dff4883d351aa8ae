import { BlockList } from '../../shared/blocks/block-list.ts'
import { unpack } from '../../shared/blocks/packing.ts'
import { letGo } from '../../shared/buffers.ts'
import { explain, PeercacheError } from '../../shared/errors.ts'
import { digestFromBytes, formatDigest } from '../../shared/ids.ts'
import { limits } from '../../shared/limits.ts'
import type { Handlers } from '../../shared/net/link.ts'
import type { Member } from '../../shared/net/network.ts'
import { onAbort, within } from '../../shared/waiting.ts'
import { type Answer, boundedBatch, encodeAnswer, malformed, required } from '../../shared/wire/codec.ts'
import type * as wire from '../../shared/wire/peercache_pb.ts'
import type { Claim } from '../store/store.ts'
import type { TrackerParts } from './context.ts'

/** These lookups read blocks, so fewer run at once. */
const blockReads = 4

interface Upload {
  list: BlockList
  /** Until this is called, no weed takes its blocks. */
  release: () => void
  checkedBytes: number
  /** Set by the first Publish; later ones wait for the same. */
  outcome?: Promise<Answer>
}

function decodeClaim({ digest, executable, ttlMs }: wire.Claim): Claim {
  return { digest: digestFromBytes(digest), executable, ttlMs: ttlMs === undefined ? undefined : Number(ttlMs) }
}

function storeFault(error: unknown): PeercacheError {
  return explain(error, 'the tracker cannot write its store')
}

/** The calls by which an agent publishes. Uploads belong to the link, and end with it. */
export function publishCalls({ store, lookups }: Pick<TrackerParts, 'store' | 'lookups'>, member: Member): Handlers {
  const uploads = new Map<number, Upload>()
  const asker = { id: member.id, signal: member.link.closed }

  /** One that is being checked keeps its place until that ends, or abandoning would be a way round the limit. */
  async function endUpload(number: number): Promise<void> {
    const upload = uploads.get(number)
    if (upload?.outcome) await upload.outcome
    upload?.release()
    if (uploads.get(number) === upload) uploads.delete(number)
  }
  onAbort(member.link.closed, () => {
    for (const number of uploads.keys()) void endUpload(number)
  })

  function requireWriter(): void {
    if (member.standing === 'write' || member.standing === 'admin') return
    throw new PeercacheError('not-allowed', 'a read token cannot publish; start the agent with write.token')
  }

  function openUpload(number: number): Upload {
    requireWriter()
    const known = uploads.get(number)
    if (known) return known
    if (uploads.size >= limits.uploadsEach) {
      throw new PeercacheError('invalid', `an agent may have ${limits.uploadsEach} unfinished uploads at most`)
    }
    const list = new BlockList()
    const upload = { list, release: store.protect(list), checkedBytes: 0 }
    uploads.set(number, upload)
    return upload
  }

  return {
    findMissing: async ({ claims }) => {
      requireWriter()
      const answers = await lookups.map(
        boundedBatch(claims).map(decodeClaim),
        asker,
        async (claim) => {
          const record = await store.renew(claim).catch((error: unknown) => Promise.reject(storeFault(error)))
          return record ? { record } : { error: new PeercacheError('not-found', `no ${formatDigest(claim.digest)}`) }
        },
        blockReads,
      )
      return { answers: answers.map(encodeAnswer) }
    },

    offerBlocks: async ({ upload, blocks }) => {
      const { list, outcome } = openUpload(upload)
      if (outcome) throw malformed('blocks offered after Publish')
      const offered = BlockList.from(blocks)
      const positions = boundedBatch([...Array(offered.count).keys()], limits.blockListPage)
      if (
        [...uploads.values()].reduce((sum, other) => sum + other.list.count, offered.count) > limits.uploadBlocksEach
      ) {
        throw new PeercacheError(
          'invalid',
          `an agent's unfinished uploads may have ${limits.uploadBlocksEach} blocks at most`,
        )
      }
      list.append(blocks)
      const present = await lookups.map(positions, asker, (at) => store.blocks.hasSound(offered.hash(at)), blockReads)
      return { missing: positions.filter((at) => !present[at]) }
    },

    uploadBlock: async ({ upload, index, zstd }, { payload }) => {
      requireWriter()
      const { list } = required(uploads.get(upload), 'such upload')
      const block = await unpack({ bytes: payload, zstd }, list, index)
      if (!block) throw new PeercacheError('invalid', `block ${index} is not the one that was offered`)
      await store.blocks.add(block).catch((error: unknown) => Promise.reject(storeFault(error)))
      letGo(payload)
      return {}
    },

    publish: async (request, { signal }) => {
      const upload = openUpload(request.upload)
      const onChecked = (bytes: number): void => {
        signal.throwIfAborted()
        upload.checkedBytes += bytes
      }
      upload.outcome ??= store.publish(decodeClaim(required(request.claim, 'claim')), upload.list, onChecked).then(
        (record) => ({ record }),
        (error: unknown) => ({ error: storeFault(error) }),
      )
      const answer = await within(upload.outcome, limits.pollMs)
      if (answer) await endUpload(request.upload)
      return encodeAnswer(answer ?? { working: { doneBytes: upload.checkedBytes, totalBytes: upload.list.size } })
    },

    abandonUpload: ({ upload }) => {
      void endUpload(upload)
      return {}
    },
  }
}
