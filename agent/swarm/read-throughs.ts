import { limits } from '../../shared/base/limits.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { RequestContext } from '../base/request-context.ts'
import { Semaphore } from '../base/semaphore.ts'
import type { DispatcherDeps } from './dispatcher.ts'
import { ReadThrough } from './read-through.ts'
import type { TransferStats } from './transfer-stats.ts'

/** Starts read-throughs, and bounds how many move at once. Unlike a download, a read-through has one reader. */
export class ReadThroughs {
  readonly #slots = new Semaphore(limits.readThroughs, limits.idlePermitMs)

  constructor(private readonly deps: DispatcherDeps) {}

  /** It lasts until it is closed, or until the context ends. */
  open(record: FileRecord, stats: TransferStats, context: RequestContext): Promise<ReadThrough> {
    return ReadThrough.open(this.deps, this.#slots, record, stats, context)
  }
}
