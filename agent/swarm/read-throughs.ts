import { limits } from '../../shared/base/limits.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { RequestContext } from '../base/request-context.ts'
import { Semaphore } from '../base/semaphore.ts'
import type { DispatcherDeps } from './dispatcher.ts'
import { ReadThrough } from './read-through.ts'
import type { TransferStats } from './transfer-stats.ts'

/** Starts read-throughs, and limits how many are active at once. Unlike a download, a read-through has one reader. */
export class ReadThroughs {
  readonly #slots = new Semaphore(limits.readThroughs, limits.idlePermitMs)

  constructor(private readonly deps: DispatcherDeps) {}

  /** The read-through stays open until it is closed or the request ends. */
  open(record: FileRecord, stats: TransferStats, context: RequestContext): Promise<ReadThrough> {
    return ReadThrough.open(this.deps, this.#slots, record, stats, context)
  }
}
