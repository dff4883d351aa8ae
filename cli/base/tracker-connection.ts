/** A command's own connection to a tracker. This loads libp2p, so commands import it only when needed. */
import { randomBytes } from 'node:crypto'
import { wasJustPaused } from '../../shared/async/running-time.ts'
import { unlessAborted } from '../../shared/async/waiting.ts'
import { Watchdog } from '../../shared/async/watchdog.ts'
import { hasCode, PeercacheError } from '../../shared/base/errors.ts'
import { type Address, formatAddress } from '../../shared/config/address.ts'
import { formatSeconds } from '../../shared/config/quantities.ts'
import { readToken } from '../../shared/io/settings-file.ts'
import { tokenAuthenticator } from '../../shared/rpc/admission.ts'
import type { RpcConnection } from '../../shared/rpc/connection.ts'
import { Libp2pNetwork } from '../../shared/rpc/libp2p-network.ts'
import type { Progress } from '../../shared/socket/local-api.ts'

export type OnProgress = ((progress: Progress) => void) | undefined

export interface TrackerAccess {
  tracker: Address[]
  tokenFile: string
  timeoutMs: number
}

/** The time that `waitFor` spends waiting, such as for a reader of the output, does not count as a stall. */
type TrackerCalls<T> = (
  connection: RpcConnection,
  markProgress: (progress?: Progress) => void,
  waitFor: <R>(work: Promise<R>) => Promise<R>,
) => Promise<T>

/**
 * Runs `calls` on a connection to the first tracker that answers. `calls` must call `markProgress` as it advances, or
 * it times out. If that tracker becomes unreachable, `calls` is run again on another, unless `once` is set. After a
 * pause of this process, the same tracker will do.
 */
export async function withTracker<T>(
  access: TrackerAccess,
  onProgress: OnProgress,
  calls: TrackerCalls<T>,
  { once } = { once: false },
): Promise<T> {
  const untried = new Set(access.tracker)
  let earlier: unknown
  for (;;) {
    const { size } = untried
    try {
      return await withOneOf(untried, access, onProgress, calls)
    } catch (error) {
      // No further tracker answered. The error from the last one that did is the more useful to report.
      if (untried.size === size) throw earlier ?? error
      if (wasJustPaused()) for (const address of access.tracker) untried.add(address)
      if (once || !hasCode(error, 'unreachable') || untried.size === 0) throw error
      earlier = error
    }
  }
}

/** Dials all the addresses, runs `calls` on the first that answers, and removes that address from the set. */
async function withOneOf<T>(
  addresses: Set<Address>,
  { tokenFile, timeoutMs }: TrackerAccess,
  onProgress: OnProgress,
  calls: TrackerCalls<T>,
): Promise<T> {
  const authenticator = tokenAuthenticator(await readToken(tokenFile))
  const network = await Libp2pNetwork.create({ identitySeed: randomBytes(32), authenticator })
  await network.start()
  const tracker = `the tracker at ${[...addresses].map(formatAddress).join(',')}`
  const stall = new AbortController()
  const watchdog = new Watchdog(timeoutMs, () => {
    stall.abort(new PeercacheError('unreachable', `no answer from ${tracker} for ${formatSeconds(timeoutMs)}`))
  })
  const markProgress = (progress: Progress = { phase: 'waiting', doneBytes: 0, totalBytes: 0 }): void => {
    watchdog.reset()
    onProgress?.(progress)
  }
  const dial = async (address: Address): Promise<[Address, RpcConnection]> => [
    address,
    (await network.dialTracker(address, stall.signal)).connection,
  ]
  let closed: AbortSignal | undefined
  try {
    const [address, connection] = await Promise.any([...addresses].map(dial))
    addresses.delete(address)
    closed = connection.closed
    return await unlessAborted(
      calls(connection, markProgress, (work) => watchdog.suspendDuring(work)),
      stall.signal,
    )
  } catch (error) {
    stall.signal.throwIfAborted()
    if (error === closed?.reason) throw new PeercacheError('unreachable', `lost ${tracker} midway`)
    throw error instanceof AggregateError ? error.errors[0] : error
  } finally {
    watchdog.stop()
    await network.close()
  }
}
