import { diskSpace } from '../../shared/io/files.ts'
import { toFailure } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Examination } from '../../shared/socket/local-api.ts'
import { deadline } from '../../shared/async/waiting.ts'
import type { Cache } from '../cache/cache.ts'
import type { Errand } from '../base/request-context.ts'
import type { Uplink } from '../tracker-client/tracker-client.ts'

async function askTracker(uplink: Uplink, { signal }: Errand): Promise<Examination['tracker']> {
  try {
    // One more attempt, so that what has just been mended is seen to be.
    const { link } = await uplink.require({ signal, timeoutMs: 0 })
    const options = { signal: deadline(3 * limits.checkStepMs) }
    const sentMs = Date.now()
    const { timeMs } = await link.call('probe', {}, options)
    const aheadMs = (sentMs + Date.now()) / 2 - timeMs
    const { address, problem, laneProblem, originProblem } = await link.call('probe', { dialBack: true }, options)
    return { aheadMs, address, problem, laneProblem, originProblem }
  } catch (error) {
    return { failure: toFailure(error) }
  }
}

/** What only the agent can find out for `doctor`. */
export async function examine(
  { cache, uplink }: { cache: Cache; uplink: Uplink },
  errand: Errand,
): Promise<Examination> {
  const [tracker, { freeBytes }, writeProblem] = await Promise.all([
    askTracker(uplink, errand),
    diskSpace(cache.directory),
    cache.tryWriting(),
  ])
  return { tracker, disk: { path: cache.directory, freeBytes, minFreeBytes: cache.minFreeBytes, writeProblem } }
}
