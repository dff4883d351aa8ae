import { deferred } from '../../shared/async/waiting.ts'
import { limits } from '../../shared/base/limits.ts'
import type { ByteRange } from '../../shared/model/block-list.ts'
import type { Digest } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { RemoteHeaders, RemoteId } from '../../shared/model/remote.ts'
import { decodeRemoteHeaders, type RemoteRecord } from '../../shared/rpc/remote-lookup.ts'
import type { RequestContext } from '../base/request-context.ts'
import type { IngestFollowers } from '../swarm/ingest-followers.ts'
import type { TrackerClient } from '../tracker-client/tracker-client.ts'
import type { Deliver } from './blob-reader.ts'
import { changedMeanwhile, EarlyRead } from './early-read.ts'
import type { Fetcher } from './fetcher.ts'
import { lookUpRemote, type RemoteLookupOptions } from './remote-lookup.ts'

export type { RemoteRecord }

/** One version of a file at an upstream. It has no digest while the tracker is still reading it. */
export interface RemoteVersion {
  size: number
  digest?: Digest
  headers: RemoteHeaders
  warning?: string
}

export interface RemoteReader {
  /**
   * Returns the range that is wanted of a version. An empty one ends the read. It is called again whenever more is known or
   * the file has changed, until the first call of `deliver`.
   */
  select: (version: RemoteVersion) => ByteRange
  /** If the first bytes are long in coming, it is first called with none, so that a response can begin. */
  deliver: Deliver
  /** Called once the tracker has all of the file, unless the read has ended by then. */
  onStored?: () => void
}

interface RemoteFilesDeps {
  fetcher: Pick<Fetcher, 'open'>
  followers: IngestFollowers
  trackerClient: TrackerClient
}

/** Reads files at upstreams for the front ends that serve ranges, or that have to state a size before the content. */
export class RemoteFiles {
  constructor(private readonly deps: RemoteFilesDeps) {}

  /** Returns once the tracker has the file. `oldestMs` is as in `RemoteLookupOptions`. */
  stat(id: RemoteId, context: RequestContext, oldestMs?: number): Promise<RemoteRecord> {
    return lookUpRemote(this.deps.trackerClient, id, context, { oldestMs })
  }

  /**
   * Delivers a range of the file, as far as possible while the tracker is still reading it. Returns its record, if it
   * has one by then.
   */
  async read(
    id: RemoteId,
    context: RequestContext,
    { select, deliver, onStored }: RemoteReader,
    oldestMs?: number,
  ): Promise<FileRecord | undefined> {
    const [early, nothingWanted, startMs] = [
      new EarlyRead(this.deps.followers, id, context),
      deferred(),
      performance.now(),
    ]
    const state: { selected?: RemoteVersion; range: ByteRange; hasBegun: boolean } = {
      range: { start: 0, end: 0 },
      hasBegun: false,
    }
    const begin: Deliver = (bytes) => {
      state.hasBegun = true
      return deliver(bytes)
    }
    const onWorking: RemoteLookupOptions['onWorking'] = ({ answer, headers, ingest }, tracker) => {
      const size = answer?.outcome.case === 'working' ? Number(answer.outcome.value.totalBytes) : 0
      const version = { size, headers: decodeRemoteHeaders(headers) }
      if (state.hasBegun && size > 0 && !isSameVersion(state.selected, version)) throw changedMeanwhile(id)
      if (size > 0 && !state.hasBegun) {
        // What an earlier version's follower has fetched must not go out under this one's headers.
        if (state.selected && !isSameVersion(state.selected, version)) void early.close()
        state.range = select((state.selected = version))
      }
      const { range } = state
      if (size > 0 && range.start === range.end) {
        nothingWanted.resolve()
        return
      }
      if (ingest) early.follow(tracker, ingest, size > 0 ? { range, deliver: begin } : undefined)
      if (size > 0 && !state.hasBegun && performance.now() - startMs > limits.toolFetchMs)
        begin(Buffer.alloc(0)).catch(() => undefined)
    }
    try {
      const lookup = lookUpRemote(this.deps.trackerClient, id, context, { early, onWorking, oldestMs })
      const found = await Promise.race([lookup, early.whenDelivered, nothingWanted.promise])
      if (!found) return undefined
      const { record, headers, warning } = found
      onStored?.()
      await early.finish(record)
      const version = { size: record.size, digest: record.digest, headers, warning }
      if (!state.hasBegun) state.range = select(version)
      else if (!isSameVersion(state.selected, version)) throw changedMeanwhile(id)
      await this.#readRest(record, state.range, early, context, deliver)
      return record
    } finally {
      await early.close()
    }
  }

  async #readRest(
    record: FileRecord,
    range: ByteRange,
    early: EarlyRead,
    context: RequestContext,
    deliver: Deliver,
  ): Promise<void> {
    const rest = { start: early.position ?? range.start, end: range.end }
    if (rest.start === rest.end) return
    const reader = this.deps.fetcher.open(
      record,
      range.end - range.start === record.size ? 'sequential' : 'random',
      context.timeoutMs,
    )
    try {
      if (early.position !== undefined) early.check(await reader.list(context))
      await reader.read(rest, context, deliver)
    } finally {
      await reader.close()
    }
  }
}

/** A copy that another request has stored under its digest has no headers. */
function isSameVersion(one: RemoteVersion | undefined, other: RemoteVersion): boolean {
  const isSame = (name: keyof RemoteHeaders): boolean =>
    (other.headers[name] ?? one?.headers[name]) === one?.headers[name]
  return one?.size === other.size && isSame('etag') && isSame('lastModified') && isSame('contentEncoding')
}
