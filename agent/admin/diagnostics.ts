import { deadline } from '../../shared/async/waiting.ts'
import { toFailure } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Diagnostics } from '../../shared/socket/local-api.ts'
import type { RequestContext } from '../base/request-context.ts'
import type { Cache } from '../cache/cache.ts'
import type { TrackerClient } from '../tracker-client/tracker-client.ts'

export interface DiagnosticsDeps {
  cache: Pick<Cache, 'layout' | 'quota' | 'writer'>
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
    const { address, problem, laneProblem, originProblem, originCounts, tokenEndMs } = await connection.call(
      'probe',
      { dialBack: true, countOrigin: true },
      options,
    )
    return { aheadMs, address, problem, laneProblem, originProblem, originCounts, tokenEndMs }
  } catch (error) {
    return { failure: toFailure(error) }
  }
}

/** Runs the checks of `doctor` that only the agent can make: on its tracker connection, and on the cache's disk. */
export async function diagnose(
  { cache, trackerClient }: DiagnosticsDeps,
  context: RequestContext,
): Promise<Diagnostics> {
  const [tracker, { freeBytes, freeInodes }, writeProblem] = await Promise.all([
    askTracker(trackerClient, context),
    cache.quota.measure(),
    cache.writer.tryWriting(),
  ])
  const { minFreeBytes, minFreeInodes } = cache.quota
  const inodes = Number.isFinite(freeInodes) ? { free: freeInodes, minFree: minFreeInodes } : undefined
  return {
    tracker,
    disk: { path: cache.layout.blobs, freeBytes, minFreeBytes, inodes, writeProblem },
  }
}
