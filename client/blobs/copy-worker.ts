/** The entry point of a worker thread that copies blocks for copy-thread.ts. */
import { parentPort } from 'node:worker_threads'
import { causeOf, systemCode } from '../../shared/base/errors.ts'
import { blockingFiles, copyBlocks, type CopyJob, newCopyBuffer } from './copy-blocks.ts'

export interface CopyRequest extends CopyJob {
  sourceFd: number
  outputFd: number
}

/** The result of `copyBlocks`, or else the system's code for a failed write. */
export type CopyReply = boolean | string

const buffer = newCopyBuffer()

parentPort?.on('message', (request: CopyRequest) => {
  void copyBlocks(request, blockingFiles(request.sourceFd, request.outputFd), buffer)
    .catch((error: unknown) => systemCode(error) ?? causeOf(error))
    .then((reply: CopyReply) => parentPort?.postMessage(reply))
})
