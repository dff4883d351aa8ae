/** A request that needs many calls to the tracker must report progress between them, or it times out on a slow link. */
import assert from 'node:assert/strict'
import { test } from 'node:test'
import { Chunks } from '../../agent/store/chunks.ts'
import { TreeRenewal } from '../../agent/tree/renewal.ts'
import { limits } from '../../shared/base/limits.ts'
import { entryBytes } from '../../shared/model/block-list.ts'
import { encodeAnswer } from '../../shared/wire/codec.ts'
import { hexOf } from '../support/data.ts'

/**
 * A tracker that answers with `replies`. `events` lists the calls that it has answered, and the reports of progress.
 */
function trackerWith(replies) {
  const events = []
  const connection = {
    async call(name, request) {
      await new Promise(setImmediate)
      events.push(name)
      return replies[name](request)
    },
  }
  const trackerClient = {
    at: () => trackerClient,
    onAnySession: (work) => work(connection),
    onSession: (_, work) => work(connection),
  }
  const context = { signal: new AbortController().signal, advance: () => events.push('progress') }
  return { context, events, trackerClient }
}

const chunksAt = (trackerClient) => new Chunks({ failFast: { run: (work) => work() }, trackerClient })
const blobsOf = (count) => Array.from({ length: count }, (_, at) => ({ digest: hexOf(String(at)), size: 1 }))

/** Splits a blob whose list comes in `pageCount` pages of `pageBlocks` blocks. */
async function split(pageCount, pageBlocks) {
  const entry = Buffer.alloc(entryBytes)
  entry.writeUInt32BE(limits.maxBlockBytes)
  const blocks = Buffer.alloc(pageBlocks * entryBytes, entry)
  const { context, events, trackerClient } = trackerWith({
    blockList: () => ({ blocks }),
    findBlobs: () => ({ missing: [] }),
  })
  const blob = { digest: hexOf('blob'), size: pageCount * pageBlocks * limits.maxBlockBytes }
  return { chunks: await chunksAt(trackerClient).split(blob, context), events }
}

test('splitting a blob reports progress between the pages of its block list', async () => {
  const { chunks, events } = await split(3, 1)
  assert.equal(chunks.length, 3)
  assert.match(events.join(' '), /progress blockList progress blockList progress blockList findBlobs progress$/)
})

test('a blob with too many blocks is not split, and the rest of its list is not fetched', async () => {
  const { chunks, events } = await split(4, limits.maxChunks)
  assert.deepEqual([chunks, events.filter((event) => event === 'blockList').length], [undefined, 2])
})

test('a splice reports progress for each page of chunks that it looks up', async () => {
  const { context, events, trackerClient } = trackerWith({ findBlobs: () => ({ missing: [0] }) })
  const parts = blobsOf(3 * limits.maxBatchIds)
  const splicing = chunksAt(trackerClient).splice({ digest: hexOf('blob'), size: parts.length }, parts, context)
  await assert.rejects(splicing, { code: 'not-found' })
  assert.equal(events.filter((event) => event === 'progress').length, 3)
})

test('renewing a tree reports progress for each batch of origin files that it looks up', async () => {
  const answer = encodeAnswer({ record: { digest: hexOf('file'), size: 1, timeMs: 0, path: 'file' } })
  const { context, events, trackerClient } = trackerWith({ lookup: ({ ids }) => ({ answers: ids.map(() => answer) }) })
  const renewal = new TreeRenewal({
    blobs: { findMissing: async (all) => [...all.keys()] },
    trackerClient,
    trees: { get: async () => ({ otherIds: [], tree: { blobs: blobsOf(2 * limits.maxBatchIds) } }) },
  })
  await renewal.renew({ kind: 'digest', digest: hexOf('tree') }, {}, context)
  assert.match(events.join(' '), /^lookup progress( lookup progress){2,}$/)
})
