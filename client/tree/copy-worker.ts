/** The entry point of a thread that helps a checkout to copy files. It replies to each list once no job is left to take. */
import { parentPort } from 'node:worker_threads'
import { quickFileCalls } from '../../shared/io/file-calls.ts'
import { FileCopier } from './copy-files.ts'
import { type CopyList, decodeCopyList } from './copy-list.ts'

const copier = new FileCopier(quickFileCalls())

parentPort?.on('message', (list: CopyList) => {
  const jobAt = decodeCopyList(list)
  while (copier.takeJob(jobAt, list.state));
  copier.closeInput()
  parentPort?.postMessage(null)
})
