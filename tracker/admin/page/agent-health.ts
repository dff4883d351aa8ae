import type { Tally } from '../../../shared/wire/peercache_pb.ts'
import type { TrackerDeps } from '../../rpc/context.ts'

/** Returns a connected agent's health. It is `behind` until it has applied the latest weed. */
export function healthOf(
  { holders, weeder }: Pick<TrackerDeps, 'holders' | 'weeder'>,
  id: string,
  { generation }: Tally,
): 'ok' | 'behind' | 'sidelined' {
  if (holders.isSidelined(id)) return 'sidelined'
  return generation === weeder.generation.count ? 'ok' : 'behind'
}
