import { equals } from 'uint8arrays/equals'
import { runningMs } from '../../shared/async/running-time.ts'
import { deadline } from '../../shared/async/waiting.ts'
import { hasCode, isLocalShortage } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Log } from '../../shared/base/log.ts'
import { formatAddress } from '../../shared/config/address.ts'
import { type BlockList, sha256 } from '../../shared/model/block-list.ts'
import { digestToBytes } from '../../shared/model/ids.ts'
import type { Replied, RpcConnection } from '../../shared/rpc/connection.ts'
import type { Network } from '../../shared/rpc/network.ts'
import { Outcome } from '../../shared/wire/peercache_pb.ts'
import type { Catalog } from '../catalog/catalog.ts'
import type { Check, Disputes, Report, Verdict } from './disputes.ts'

interface PeerAuditorDeps {
  catalog: Pick<Catalog, 'blockList'>
  disputes: Disputes
  log: Log
  network: Pick<Network, 'dialAgent'>
  onVerdict: (check: Check, verdict: Verdict) => void
}

const tickMs = 500

/** Compares an agent's reply to a File Check with the tracker's own block list. */
function judge(reply: Replied<'fileCheck'>, { digest, peer }: Check, list: BlockList, index: number): Verdict {
  if (reply.outcome === Outcome.NOT_YET) return peer.complete ? 'absent' : 'passed'
  if (reply.outcome !== Outcome.OK) return 'absent'
  if (list.count > 0 && !list.verify(index, reply.payload)) return 'wrong'
  if (!reply.record) return peer.complete ? 'wrong' : 'passed'
  const sameBlob = equals(reply.record.digest, digestToBytes(digest)) && Number(reply.record.size) === list.size
  return sameBlob && equals(reply.blockListHash, sha256(list.entries())) ? 'passed' : 'wrong'
}

/**
 * Checks reported agents in the background, with File Check calls. It dials the accused agent as a peer would, so an
 * agent whose port is closed also fails the check.
 */
export class PeerAuditor {
  readonly counts = { reports: 0, passed: 0, failed: 0 }
  readonly #abortController = new AbortController()
  readonly #timer = setInterval(() => this.#startDue(), tickMs)

  constructor(private readonly deps: PeerAuditorDeps) {}

  report(report: Report, fault: string): void {
    this.counts.reports++
    if (!this.deps.disputes.report(report, performance.now())) return
    this.deps.log.info({ ...report, fault: fault.slice(0, 40) }, 'peer reported')
    this.#startDue()
  }

  close(): void {
    clearInterval(this.#timer)
    this.#abortController.abort()
  }

  #startDue(): void {
    if (this.#abortController.signal.aborted) return
    for (const check of this.deps.disputes.next(performance.now())) {
      void this.#run(check).then((verdict) => {
        this.deps.disputes.settle(check, verdict, performance.now())
        if (verdict !== 'moot' && verdict !== 'postponed') {
          this.counts[verdict === 'passed' ? 'passed' : 'failed']++
          this.deps.onVerdict(check, verdict)
        }
        const { peer, digest } = check
        this.deps.log.info({ peer: peer.id, address: formatAddress(peer), digest, verdict }, 'peer checked')
        this.#startDue()
      })
    }
  }

  async #run(check: Check): Promise<Verdict> {
    let list: BlockList
    try {
      list = await this.deps.catalog.blockList(check.digest)
    } catch (error) {
      return hasCode(error, 'not-found') ? 'moot' : 'postponed'
    }
    let connection: RpcConnection | undefined
    try {
      connection = (await this.deps.network.dialAgent(check.peer, deadline(limits.checkStepMs))).connection
      const index = check.index < list.count ? check.index : 0
      const deadlineMs = runningMs() + limits.checkStepMs + list.size / limits.slowestCheckBytesPerMs
      while (runningMs() < deadlineMs) {
        const request = { digest: digestToBytes(check.digest), index }
        const reply = await connection.call('fileCheck', request, { signal: deadline(limits.checkStepMs) })
        if (!reply.working) return judge(reply, check, list, index)
      }
      return 'silent'
    } catch (error) {
      return isLocalShortage(error) || this.#abortController.signal.aborted ? 'postponed' : 'silent'
    } finally {
      connection?.close('the check is over')
    }
  }
}
