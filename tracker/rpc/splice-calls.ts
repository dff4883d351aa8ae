import { limits } from '../../shared/base/limits.ts'
import { digestFromBytes } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import { decodeDigests } from '../../shared/rpc/block-refs.ts'
import type { Handlers } from '../../shared/rpc/connection.ts'
import type { Member } from '../../shared/rpc/network.ts'
import { encodeAnswer } from '../../shared/wire/codec.ts'
import { callerOf, requireWriter, storeFault, type TrackerDeps } from './context.ts'
import { PolledJobs } from './polled-jobs.ts'

/** The call by which an agent has a blob made out of others. */
export function spliceCalls({ splicer }: Pick<TrackerDeps, 'splicer'>, member: Member): Handlers {
  const caller = callerOf(member)
  const splices = new PolledJobs<FileRecord>(limits.uploadsEach)
  return {
    splice: async ({ stamp, digest, size }, { payload }) => {
      requireWriter(member)
      const start = (): Promise<FileRecord> =>
        splicer
          .splice({ digest: digestFromBytes(digest), size }, decodeDigests(payload, limits.maxChunks), caller)
          .catch(storeFault)
      const done = await splices.poll(stamp, start)
      return encodeAnswer(done ? { record: done.result } : { working: { doneBytes: splicer.steps, totalBytes: 0 } })
    },
  }
}
