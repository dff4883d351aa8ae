import { deadline } from '../../shared/async/waiting.ts'
import { toFailure } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Disk } from '../../shared/io/disk.ts'
import { diskSpace } from '../../shared/io/files.ts'
import type { Diagnostics } from '../../shared/socket/local-api.ts'
import type { RequestContext } from '../base/request-context.ts'
import type { Cache } from '../cache/cache.ts'
import type { TrackerClient } from '../tracker-client/tracker-client.ts'

export interface DiagnosticsDeps {
  cache: Pick<Cache, 'layout' | 'quota' | 'writer'>
  disk: Disk
  trackerClient: TrackerClient
}

async function askTracker(trackerClient: TrackerClient, { signal }: RequestContext): Promise<Diagnostics['tracker']> {
  try {
    // If there is no session, try once more to connect, so that a problem that was just fixed is not reported.
    const { connection } = await trackerClient.require({ signal, timeoutMs: 0 })
    const options = { signal: deadline(3 * limits.checkStepMs) }
    const sentMs = Date.now()
    const { timeMs } = await connection.call('probe', {}, options)
    const aheadMs = (sentMs + Date.now()) / 2 - timeMs
    const { address, problem, laneProblem, originProblem } = await connection.call('probe', { dialBack: true }, options)
    return { aheadMs, address, problem, laneProblem, originProblem }
  } catch (error) {
    return { failure: toFailure(error) }
  }
}

/** Runs the checks of `doctor` that only the agent can make: on its tracker connection, and on the cache's disk. */
export async function diagnose(
  { cache, disk, trackerClient }: DiagnosticsDeps,
  context: RequestContext,
): Promise<Diagnostics> {
  const [tracker, { freeBytes }, writeProblem] = await Promise.all([
    askTracker(trackerClient, context),
    diskSpace(disk, cache.layout.blobs),
    cache.writer.tryWriting(),
  ])
  return {
    tracker,
    disk: { path: cache.layout.blobs, freeBytes, minFreeBytes: cache.quota.minFreeBytes, writeProblem },
  }
}
