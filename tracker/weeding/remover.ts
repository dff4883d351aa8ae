import { inPages } from '../../shared/async/batches.ts'
import { sleep } from '../../shared/async/waiting.ts'
import { explain, PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Log } from '../../shared/base/log.ts'
import { FingerprintSet } from '../../shared/model/fingerprints.ts'
import { type Digest, formatDigest } from '../../shared/model/ids.ts'
import type { Refs } from '../inventory/refs.ts'
import { afterWeed, isKept, isMarkedSince, type PublishedRecord } from '../store/records.ts'
import type { Store } from '../store/store.ts'
import type { HolderTable } from '../swarm/holders.ts'
import type { OpenRemoval, RemovalLog } from './removal-log.ts'
import {
  chunksIn,
  longLists,
  type PlanDeps,
  type PlannedBlob,
  planRemoval,
  type RemovalPlan,
  type RemovalPreview,
  type RemovalRequest,
} from './removal-plan.ts'
import type { Weeder, WeedResult } from './weeder.ts'

export interface RemovalResult extends RemovalPreview {
  /** The weed that has announced the removal. A dry run has none. */
  weed?: WeedResult
}

interface RemoverDeps extends PlanDeps {
  holders: Pick<HolderTable, 'holdersOf'>
  /** Whether another tracker with that run id is alive. */
  isRunning: (run: string) => boolean
  log: Log
  refs: Pick<Refs, 'deleteAllTo' | 'roots'>
  removalLog: RemovalLog
  run: string
  store: Pick<Store, 'revise'>
  weeder: Pick<Weeder, 'announceRemoval' | 'enqueue' | 'step'>
}

/** How often a removal looks whether the agents of an earlier release have dropped their copies. */
const holderCheckMs = 50

/**
 * Runs `rm`. It stores its plan, deletes the records, and then starts a generation with a weed that selects nothing. Agents of
 * every release check their caches with the tracker in a new generation, and whenever they connect.
 */
export class Remover {
  /** The removals that this tracker is working on, or has queued. */
  #jobs = 0

  constructor(private readonly deps: RemoverDeps) {}

  /** `signal` cancels the removal only until its plan is stored. */
  remove(request: RemovalRequest, signal: AbortSignal): Promise<RemovalResult> {
    const { removalLog, run, weeder } = this.deps
    return this.#enqueue(async () => {
      const { plan, preview } = await planRemoval(this.deps, request, () => {
        signal.throwIfAborted()
        weeder.step()
      }).catch((error: unknown) => Promise.reject(explain(error, 'the tracker cannot find out what needs it')))
      if (request.dryRun) return preview
      const done = await removalLog
        .open(plan, run)
        .then((removal) => this.#carryOut(removal, plan))
        .catch((error: unknown) => Promise.reject(explain(error, 'the tracker cannot finish the removal now')))
      const [spared] = done.spared
      if (spared)
        throw new PeercacheError(
          'failed',
          `${formatDigest(spared)} was published again or given a ref meanwhile, and stays; see ls --published`,
        )
      await this.#waitForHolders(preview, done.weed, signal)
      return { ...preview, dropped: done.dropped, deletedRefs: done.deletedRefs, weed: done.weed }
    })
  }

  /** Finishes the removals that no tracker is working on. */
  async finishInterrupted(): Promise<void> {
    const { isRunning, log, removalLog } = this.deps
    const findAbandoned = async (): Promise<OpenRemoval[]> =>
      (await removalLog.list()).filter(({ run }) => !isRunning(run))
    if (this.#jobs > 0 || (await findAbandoned()).length === 0) return
    await this.#enqueue(async () => {
      for (const removal of await findAbandoned()) {
        const plan = await removalLog.planOf(removal)
        if (plan) log.info('finishing an interrupted removal')
        await (plan ? this.#carryOut(removal, plan) : removalLog.close(removal))
      }
    })
  }

  #enqueue<T>(job: () => Promise<T>): Promise<T> {
    this.#jobs++
    return this.deps.weeder.enqueue(job).finally(() => this.#jobs--)
  }

  /** It may be repeated. `spared` has the named blobs that are in the store afterwards. */
  async #carryOut(
    removal: OpenRemoval,
    { named, members, chunks = [], refSerial, force, erase, list }: RemovalPlan,
  ): Promise<Required<Pick<RemovalResult, 'deletedRefs' | 'dropped' | 'weed'>> & { spared: Digest[] }> {
    const { records, refs, removalLog, store, weeder } = this.deps
    const dropped = { files: 0, bytes: 0 }
    const drop = async (
      planned: PlannedBlob[],
      revise: (digest: Digest, blob: PublishedRecord) => PublishedRecord | undefined,
    ): Promise<void> => {
      for (const page of inPages(planned, limits.maxBatchIds)) {
        weeder.step()
        const times = new Map(page)
        const unlessRenewed: typeof revise = (digest, blob) =>
          blob.timeMs === times.get(digest) ? revise(digest, blob) : blob
        for (const { size } of await store.revise([...times.keys()], unlessRenewed, { force: true })) {
          dropped.files++
          dropped.bytes += size
        }
      }
    }
    const lists = await longLists(
      this.deps,
      [...named, ...members].map(([digest]) => digest),
      weeder.step,
    )
    await drop(named, (_, blob) => (isMarkedSince(blob, refSerial) && !force ? blob : undefined))
    const digests = named.map(([digest]) => digest)
    const spared = (await records.findRecords(digests)).flatMap((record) => record?.digest ?? [])
    // A tree that stays needs its files.
    if (spared.length === 0)
      await drop(members, (digest, blob) =>
        isMarkedSince(blob, refSerial) ? blob : afterWeed(digest, blob, ({ cached }) => !cached),
      )
    // A build tool may have found more chunks since the plan was made. It can find no more now.
    const left = await records.find([...lists.keys()])
    const latest = await chunksIn(
      this.deps,
      [...lists.values()].filter((_, at) => !left[at]),
      weeder.step,
    )
    await drop([...chunks, ...[...latest].map(([digest, { timeMs }]): PlannedBlob => [digest, timeMs])], (_, blob) =>
      isKept(blob) ? blob : undefined,
    )
    const deletedRefs = force ? await refs.deleteAllTo(new Set(digests.filter((one) => !spared.includes(one)))) : []
    const fingerprints = new FingerprintSet(Buffer.from(list, 'base64'))
    const weed = await weeder.announceRemoval(fingerprints, { erase, dropped }, () => removalLog.close(removal))
    return { deletedRefs, dropped, spared, weed }
  }

  /** An agent of an earlier release answers the order before it has checked its cache, so this gives it a moment more. */
  async #waitForHolders({ blobs }: RemovalPreview, { agents }: WeedResult, signal: AbortSignal): Promise<void> {
    const { holders, weeder } = this.deps
    const reached = new Set(agents.flatMap(({ id, outcome }) => (typeof outcome === 'string' ? [] : id)))
    const isHeld = (digest: Digest): boolean =>
      holders.holdersOf(digest).some(({ id, complete }) => complete && reached.has(id))
    const digests = blobs.flatMap(({ digest, isInOrigin }) => (isInOrigin ? [] : digest))
    for (let waitedMs = 0; waitedMs < limits.weedStallMs && digests.some(isHeld); waitedMs += holderCheckMs) {
      weeder.step()
      await sleep(holderCheckMs, signal)
    }
  }
}
