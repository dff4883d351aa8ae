import { inPages } from '../../shared/async/batches.ts'
import { limits } from '../../shared/base/limits.ts'
import { FingerprintBuilder } from '../../shared/model/fingerprints.ts'
import { type Digest, digestToBytes } from '../../shared/model/ids.ts'
import { digestsIn, type TreeReader } from '../catalog/tree-reader.ts'
import type { Records } from '../store/records.ts'
import type { RefTable } from '../store/ref-table.ts'
import { type Refs, treesAmong } from './refs.ts'

interface MarkSweeperDeps {
  records: Pick<Records, 'all' | 'hasOverdueMarks' | 'unmark'>
  refs: Pick<Refs, 'roots'>
  table: Pick<RefTable, 'serial'>
  treeReader: Pick<TreeReader, 'walk'>
}

/** A sweep reads every record, so sweeps take at most this share of the time. */
const sweepShare = 0.1

/** Removes the ref marks of blobs that no ref needs any more, so that their own lifetimes apply again. */
export class MarkSweeper {
  #sweptSerial = 0
  #nextSweepMs = 0

  constructor(private readonly deps: MarkSweeperDeps) {}

  /** Sweeps if the refs have changed, and some blob is kept only by its mark. `step` may throw to cancel. */
  async sweepIfDue(step: () => void): Promise<void> {
    const { records, table } = this.deps
    const startMs = performance.now()
    if (startMs < this.#nextSweepMs || (await table.serial()) === this.#sweptSerial) return
    if (!(await records.hasOverdueMarks())) return
    await this.#sweep(step).finally(() => (this.#nextSweepMs = startMs + (performance.now() - startMs) / sweepShare))
  }

  async #sweep(step: () => void): Promise<void> {
    const { records, refs, treeReader } = this.deps
    const [{ serial, targets }, builder] = [await refs.roots(), new FingerprintBuilder()]
    for (const { digest } of targets) builder.add(digestToBytes(digest))
    for await (const [, listing] of treeReader.walk(treesAmong(targets), step))
      for (const digest of digestsIn(listing)) builder.add(digestToBytes(digest))
    const [needed, obsolete] = [builder.build(), new Set<Digest>()]
    for await (const [digest, { expiresMs, refSerial }] of records.all()) {
      step()
      // A mark makes no difference to a blob that is kept until a weed.
      if (refSerial !== undefined && expiresMs !== undefined && !needed.has(digestToBytes(digest))) obsolete.add(digest)
    }
    for (const page of inPages([...obsolete], limits.maxBatchIds)) await records.unmark(page, serial)
    this.#sweptSerial = serial
  }
}
