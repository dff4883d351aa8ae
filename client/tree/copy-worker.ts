/** The entry point of a thread that helps a checkout to copy files. It replies to each list once no job is left to take. */
import { parentPort } from 'node:worker_threads'
import { type CopyList, FileCopier } from './copy-files.ts'

const copier = new FileCopier()

parentPort?.on('message', (list: CopyList) => {
  while (copier.takeJob(list));
  copier.closeInput()
  parentPort?.postMessage(null)
})
