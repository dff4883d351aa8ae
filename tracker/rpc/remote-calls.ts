import { limits } from '../../shared/base/limits.ts'
import { digestToBytes, parseId } from '../../shared/model/ids.ts'
import type { Handlers, ReplyInit } from '../../shared/rpc/connection.ts'
import type { Member } from '../../shared/rpc/network.ts'
import { encodeAnswer, malformed } from '../../shared/wire/codec.ts'
import { UpstreamDown } from '../origins/remote-origin.ts'
import type { RemoteResult } from '../upstreams/remote-files.ts'
import { digestsOfImage } from '../upstreams/stored-images.ts'
import type { RemoteTarget, Upstreams } from '../upstreams/upstreams.ts'
import type { TrackerDeps } from './context.ts'
import { describeIngest } from './ingest-calls.ts'
import { PolledJobs } from './polled-jobs.ts'

type Deps = Pick<TrackerDeps, 'catalog' | 'registry' | 'remoteFiles' | 'upstreams'>

export function describeUpstreams({ all }: Upstreams): ReplyInit<'upstreams'>['upstreams'] {
  return all.map(({ config: { name, kind, url, isDefault }, origin: { problem, receivedBytes } }) => ({
    name,
    kind,
    url,
    isDefault,
    problem,
    receivedBytes,
  }))
}

/**
 * For `.catch()`: an upstream's failure becomes the call's answer. If the call itself failed as `unreachable`, the agent would
 * repeat it at every other tracker.
 */
function keepIfUpstreamDown(error: unknown): UpstreamDown {
  if (error instanceof UpstreamDown) return error
  throw error
}

/** The calls for files at upstreams. Any token may make them. */
export function remoteCalls({ catalog, registry, remoteFiles, upstreams }: Deps, member: Member): Handlers {
  const requests = new PolledJobs<RemoteResult | UpstreamDown>(limits.jobsEach, true)

  function locate(text: string): RemoteTarget {
    const id = parseId(text)
    if (id.kind !== 'remote') throw malformed('not a remote: id')
    return upstreams.locate(id)
  }

  return {
    upstreams: () => ({ upstreams: describeUpstreams(upstreams) }),

    fetchRemote: async ({ id, stamp, oldestMs, wantsIngest }) => {
      const target = locate(id)
      const { repository, upstream } = target
      const done = await requests.poll(
        stamp,
        () => remoteFiles.resolve(target, oldestMs > 0 ? oldestMs : 0).catch(keepIfUpstreamDown),
        () =>
          wantsIngest ? remoteFiles.jobOf(target)?.ingest.wait(member.connection.closed, limits.pollMs) : undefined,
      )
      if (done?.result instanceof UpstreamDown) return { answer: encodeAnswer({ error: done.result }) }
      if (done) {
        const { record, headers, warning } = done.result
        return { answer: encodeAnswer({ record }), headers, warning, repository }
      }
      const job = remoteFiles.jobOf(target)
      // A request that waits for a connection or another layer counts the others' progress as its own, so that it does not
      // time out.
      const doneBytes = job?.isQueued ? upstream.origin.receivedBytes + registry.sentBytes.byTracker : (job?.steps ?? 0)
      return {
        answer: encodeAnswer({ working: { doneBytes, totalBytes: job?.file?.size ?? 0 } }),
        headers: job?.file?.headers,
        ingest: describeIngest(job?.ingest.current),
      }
    },

    storedRemote: async ({ id }) => {
      const target = locate(id)
      const digest = (await remoteFiles.stored(target))?.record.digest
      if (!digest) return {}
      return {
        digests: (target.repository === undefined ? [digest] : await digestsOfImage(catalog, digest)).map(
          digestToBytes,
        ),
      }
    },
  }
}
