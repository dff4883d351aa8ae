import { Mutex } from '../../shared/async/mutex.ts'
import { deadline, within } from '../../shared/async/waiting.ts'
import { causeOf } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { formatAddress } from '../../shared/config/address.ts'
import type { Handlers } from '../../shared/rpc/connection.ts'
import type { Member } from '../../shared/rpc/network.ts'
import type { TrackerDeps } from './context.ts'

/**
 * The call by which an agent learns the tracker's time, and has the tracker test its ports by dialling it as a peer.
 */
export function probeCalls(
  { access, network, origin, registry }: Pick<TrackerDeps, 'access' | 'network' | 'origin' | 'registry'>,
  member: Member,
): Handlers {
  const oneAtATime = new Mutex()

  async function dialBack(): Promise<{ address: string; problem?: string; laneProblem?: string }> {
    const { address } = registry.entryOf(member)
    try {
      const { connection } = await network.dialAgent({ ...address, id: member.id }, deadline(limits.checkStepMs))
      const laneProblem = await within(connection.tryLane(), limits.checkStepMs).finally(() =>
        connection.close('the probe is over'),
      )
      return { address: formatAddress(address), laneProblem: (laneProblem ?? 'it does not answer') || undefined }
    } catch (error) {
      return { address: formatAddress(address), problem: causeOf(error) }
    }
  }

  return {
    probe: async (request) => ({
      ...(request.dialBack && (await oneAtATime.run(dialBack))),
      originCounts: request.countOrigin ? await origin?.counts() : undefined,
      tokenEndMs: access.tokenEndMs(member),
      timeMs: Date.now(),
      originProblem: origin?.problem,
    }),
  }
}
