import { explain } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { entryBytes } from '../../shared/model/block-list.ts'
import { digestFromBytes, parseId } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import { encodeRun } from '../../shared/rpc/block-refs.ts'
import type { Handlers, ReplyInit } from '../../shared/rpc/connection.ts'
import type { Member } from '../../shared/rpc/network.ts'
import { boundedBatch, encodeAnswer, malformed, type Peer, required } from '../../shared/wire/codec.ts'
import { seedRange } from '../swarm/seed-range.ts'
import { callerOf, type TrackerDeps } from './context.ts'
import { describeIngest } from './ingest-calls.ts'

type Deps = Pick<TrackerDeps, 'catalog' | 'holders' | 'pacer' | 'registry' | 'targetCopies' | 'uploadSlots'>

type FileInit = NonNullable<ReplyInit<'file'>['files']>[number]

/** The space left in a File Request's reply, which must fit in one frame however many digests it answers. */
interface ReplyBudget {
  inline: Buffer[]
  inlineBytes: number
  blocks: number
  peers: number
}

export function blockListHandler(catalog: Deps['catalog']): Handlers['blockList'] {
  return async ({ digest, first }) => ({
    blocks: (await catalog.blockList(digestFromBytes(digest))).entries(first, limits.blockListPage),
  })
}

/** The calls by which an agent finds and fetches blobs. */
export function fetchCalls(
  { catalog, holders, pacer, registry, targetCopies, uploadSlots }: Deps,
  member: Member,
): Handlers {
  const caller = callerOf(member)

  async function describeFile(record: FileRecord, budget: ReplyBudget): Promise<FileInit> {
    const { digest, size } = record
    const list = await catalog.blockList(digest)
    const inline = size <= Math.min(limits.minBlockBytes, budget.inlineBytes) && holders.trackerOffersItself(digest)
    if (inline && size > 0) {
      budget.inline.push(await catalog.readWhole(digest))
      budget.inlineBytes -= size
      registry.sentBytes.byTracker += size
    }
    const blocks = list.entries(0, budget.blocks)
    const peers = inline ? [] : holders.peersFor(member.id, digest).slice(0, budget.peers)
    budget.blocks -= blocks.length / entryBytes
    budget.peers -= peers.length
    return { answer: encodeAnswer({ record }), inline, blocks, peers }
  }

  return {
    lookup: async ({ ids, prompt, wantsIngest }) => {
      const answers = await catalog.lookup(boundedBatch(ids).map(parseId), caller, {
        waitForNewFiles: !prompt,
        fetching: true,
        wantsIngest,
      })
      const wellHeld = answers.flatMap((answer, position) =>
        'record' in answer && targetCopies !== undefined && holders.hasCopies(answer.record.digest, targetCopies)
          ? [position]
          : [],
      )
      return { answers: answers.map(encodeAnswer), wellHeld, ingest: describeIngest(answers[0]?.ingest?.current) }
    },

    file: async (request, { signal, attach, defer }) => {
      const digests = boundedBatch(request.digests).map(digestFromBytes)
      registry.entryOf(member)
      // Join before the first await, so that a later Drop File cannot be handled first. The join is undone below if
      // there is no such blob.
      if (!request.passing) for (const digest of digests) holders.join(member.id, digest)
      const answers = await catalog.lookup(
        digests.map((digest) => ({ kind: 'digest', digest })),
        caller,
        { fetching: true },
      )
      defer(await uploadSlots.acquire(signal, member.id))
      const budget: ReplyBudget = {
        inline: [],
        inlineBytes: limits.maxBlockBytes,
        blocks: limits.blockListPage,
        peers: limits.maxBatchIds,
      }
      const files: FileInit[] = []
      for (const [position, digest] of digests.entries()) {
        try {
          const answer = required(answers[position], 'answer')
          if ('error' in answer) throw answer.error
          files.push('record' in answer ? await describeFile(answer.record, budget) : { answer: encodeAnswer(answer) })
        } catch (error) {
          holders.drop(member.id, digest)
          files.push({ answer: encodeAnswer({ error: explain(error, 'the tracker cannot read the file') }) })
        }
      }
      attach(Buffer.concat(budget.inline))
      return { files }
    },

    blockList: blockListHandler(catalog),

    trackerBlock: async (request, context) => {
      const digest = digestFromBytes(request.digest)
      const list = await catalog.blockList(digest)
      const wanted = boundedBatch(request.wanted, limits.maxWantedRanges)
      const spanned = wanted.reduce((sum, { first, end }) => sum + Math.max(0, end - first), 0)
      // A block that a reader is waiting for may be listed twice: first alone, and then within its range.
      if (
        (request.index ?? -1) >= list.count ||
        spanned > list.count + wanted.length ||
        wanted.some(({ end }) => end > list.count)
      ) {
        throw malformed('no such block')
      }
      const choose = (): number | undefined => request.index ?? holders.firstUnsent(member.id, digest, wanted)
      const decline = (): { peers: Peer[] } => ({ peers: holders.peersFor(member.id, digest, wanted[0]?.first) })
      const lags = request.index === undefined && holders.lagsBehind(digest, request.linkBytesPerMs)
      if (lags || choose() === undefined) return decline()
      const waitMs = request.index === undefined ? holders.seedWaitMs(digest) : undefined
      const send = await pacer.acquire(member.id, context, waitMs).catch(() => undefined)
      if (!send) return { askAgain: true, peers: holders.peersFor(member.id, digest) }
      const index = choose()
      if (index === undefined) return decline()
      const count = Math.min(Math.max(request.runBlocks, 1), limits.runBlocks)
      const isSeed = request.index === undefined
      const wantedEnd = wanted.find(({ first, end }) => first <= index && index < end)?.end ?? list.count
      const asked = isSeed ? seedRange(index, count, wanted) : { first: index, end: Math.min(wantedEnd, index + count) }
      const longest = { first: index, end: list.runEnd(asked, limits.runBytes) }
      const run = isSeed ? holders.seed(member.id, digest, longest) : longest
      if (!isSeed) holders.noteSent(member.id, digest, run)
      const { payload, ...encoding } = encodeRun(
        list,
        index,
        await catalog.readRun(digest, list, run, request.linkBytesPerMs),
      )
      registry.sentBytes.byTracker += list.bytesIn(run)
      send(payload)
      return { index, ...encoding, peers: holders.peersFor(member.id, digest) }
    },
  }
}
