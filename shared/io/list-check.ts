import { limits } from '../base/limits.ts'
import { ListChecker, type ListVerdict } from '../model/list-checker.ts'
import { withJoined } from './segment-buffers.ts'
import { workerPool } from './worker-pool.ts'

/** A `ListChecker`, on whichever thread it runs. Calls must not overlap. */
export interface ListCheck {
  /** The blocks may have `limits.runBytes` in all. */
  update: (blocks: readonly Buffer[]) => Promise<void>
  /** Ends the check, and frees what it holds. */
  finish: () => Promise<ListVerdict>
}

const lengthsOf = (blocks: readonly Buffer[]): number[] => blocks.map(({ length }) => length)

function onMainThread(): ListCheck {
  const checker = new ListChecker()
  return {
    update: (blocks) => {
      for (const block of blocks) checker.update(block, [block.length])
      return Promise.resolve()
    },
    finish: () => Promise.resolve(checker.finish()),
  }
}

let lastId = 0

function inWorker(): ListCheck {
  const [{ run, release }, id] = [workerPool.acquire(), ++lastId]
  return {
    update: async (blocks) => {
      await withJoined(blocks, (joined) => run({ kind: 'check', id, lengths: lengthsOf(blocks) }, joined))
    },
    finish: async () =>
      JSON.parse((await run({ kind: 'verdict', id }, Buffer.alloc(0)).finally(release)).toString()) as ListVerdict,
  }
}

/** Starts to check a blob that has at least `size` bytes. A long one is checked in a worker thread. */
export function startListCheck(size: number): ListCheck {
  return size < limits.segmentBytes ? onMainThread() : inWorker()
}
