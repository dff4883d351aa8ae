import { Batcher } from '../../shared/async/batcher.ts'
import { unlessAborted } from '../../shared/async/waiting.ts'
import { hasCode } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { type Block, BlockList } from '../../shared/model/block-list.ts'
import { digestToBytes, formatId } from '../../shared/model/ids.ts'
import { type FileRecord, idOf } from '../../shared/model/record.ts'
import type { RpcConnection } from '../../shared/rpc/connection.ts'
import { decodeAnswer, type Peer, pollForRecord, required } from '../../shared/wire/codec.ts'
import type * as wire from '../../shared/wire/peercache_pb.ts'
import type { TrackerClient } from '../tracker-client/tracker-client.ts'
import { fetchRestOfList, type ListContext } from './block-list-pages.ts'

/** The tracker's answer to a File Request: all that is needed to start fetching a blob. */
export interface SwarmInfo {
  list: BlockList
  peers: Peer[]
  /** The tracker connection on which the swarm was joined. */
  joinedOn: RpcConnection
  /** The only block of a small file, which the tracker sends in the reply itself. */
  inline?: Block
}

/** One file's entry in a reply, with its slice of the payload. */
interface ReplyEntry {
  file: wire.FileReply_File | undefined
  contents: Buffer
  connection: RpcConnection
}

/** Decodes a file's entry, and requests the remaining pages of its block list. */
async function swarmInfoOf(
  trackerClient: TrackerClient,
  record: FileRecord,
  entry: ReplyEntry,
  context: ListContext,
): Promise<SwarmInfo> {
  const file = required(entry.file, 'file')
  const answer = decodeAnswer(file.answer)
  if ('error' in answer) throw answer.error
  const list = BlockList.from(file.blocks)
  await fetchRestOfList(entry.connection, record, list, context)
  return {
    list,
    joinedOn: entry.connection,
    peers: trackerClient.dialablePeers(file.peers),
    inline: file.inline ? list.verify(0, entry.contents) : undefined,
  }
}

/**
 * Runs `ask`, a call about the blob in `record`. A fallback tracker may not have hashed an origin file yet, and then
 * answers `not-found`. In that case this looks the file up by name, which makes the tracker hash it, and runs `ask`
 * again.
 */
export async function retryOnFallback<T>(
  trackerClient: TrackerClient,
  record: FileRecord,
  signal: AbortSignal,
  ask: (again: boolean) => Promise<T>,
): Promise<T> {
  try {
    return await ask(false)
  } catch (error) {
    if (record.path === undefined || !trackerClient.hasFallbacks || !hasCode(error, 'not-found')) throw error
    const lookUp = async (): Promise<wire.Answer | undefined> =>
      (await trackerClient.call('lookup', { ids: [formatId(idOf(record))] }, signal)).answers[0]
    await pollForRecord(lookUp, () => undefined).catch(() => undefined)
    return ask(true)
  }
}

/**
 * Makes a File Request, which joins the blob's swarm and returns its whole block list. `trackerClient` must be the
 * client for the blob's digest (see `TrackerClient.at`).
 */
export function requestFile(
  trackerClient: TrackerClient,
  record: FileRecord,
  context: ListContext,
): Promise<SwarmInfo> {
  const { signal } = context
  const ask = async (connection: RpcConnection): Promise<SwarmInfo> => {
    const { files, payload } = await connection.call('file', { digests: [digestToBytes(record.digest)] }, { signal })
    return swarmInfoOf(trackerClient, record, { file: files[0], contents: payload, connection }, context)
  }
  return retryOnFallback(trackerClient, record, signal, () => trackerClient.onSession(signal, ask))
}

const batchers = new WeakMap<RpcConnection, Batcher<FileRecord, ReplyEntry>>()

function batcherOf(connection: RpcConnection): Batcher<FileRecord, ReplyEntry> {
  const ask = async (records: FileRecord[]): Promise<ReplyEntry[]> => {
    const { files, payload } = await connection.call('file', {
      digests: records.map(({ digest }) => digestToBytes(digest)),
      passing: true,
    })
    let at = 0
    return records.map(({ size }, position) => {
      const file = files[position]
      return { file, contents: Buffer.from(payload.subarray(at, (at += file?.inline ? size : 0))), connection }
    })
  }
  const share = ({ size }: FileRecord): number =>
    Math.max(Math.min(size, limits.minBlockBytes) / limits.maxBlockBytes, 2 / limits.maxBatchIds)
  const batcher = batchers.get(connection) ?? new Batcher(ask, { width: limits.lookupSlotsEach, share })
  batchers.set(connection, batcher)
  return batcher
}

/**
 * Like `requestFile`, but does not join the swarm, as a read-through caches nothing. Concurrent requests share a call.
 */
export function requestForReadThrough(
  trackerClient: TrackerClient,
  record: FileRecord,
  context: ListContext,
): Promise<SwarmInfo> {
  const { signal } = context
  const ask = async (connection: RpcConnection): Promise<SwarmInfo> =>
    swarmInfoOf(trackerClient, record, await unlessAborted(batcherOf(connection).ask(record), signal), context)
  return retryOnFallback(trackerClient, record, signal, () => trackerClient.onSession(signal, ask))
}
