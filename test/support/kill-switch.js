// Preloaded into a daemon. Told `{ killAt: n }` over IPC, it sends itself SIGKILL at its nth change to the disk from
// then on, on whichever thread that is. It answers each message with the number of changes since the one before.
import fs from 'node:fs'
import { syncBuiltinESMExports } from 'node:module'
import threads from 'node:worker_threads'

/** The changes so far, and the one to die at. All threads share them. */
const state = threads.getEnvironmentData('kill-switch') ?? new Int32Array(new SharedArrayBuffer(8))
const [changes, killAt] = [0, 1]

function watch(owner, names) {
  for (const name of names) {
    const real = owner[name]
    owner[name] = function (...args) {
      if (Atomics.add(state, changes, 1) + 1 === Atomics.load(state, killAt)) process.kill(process.pid, 'SIGKILL')
      return real.apply(this, args)
    }
  }
}

if (threads.isMainThread) {
  const sample = await fs.promises.open(process.execPath)
  watch(Object.getPrototypeOf(sample), ['write', 'writev', 'sync', 'datasync', 'truncate'])
  await sample.close()
  watch(fs.promises, ['rename', 'rm', 'mkdir', 'chmod'])
  watch((await import('level')).Level.prototype, ['batch'])

  threads.setEnvironmentData('kill-switch', state)
  threads.Worker = class extends threads.Worker {
    constructor(path, options) {
      super(path, { ...options, execArgv: ['--import', import.meta.url] })
    }
  }
  process.on('message', (message) => {
    const count = Atomics.exchange(state, changes, 0)
    Atomics.store(state, killAt, message.killAt ?? 0)
    process.send(count)
  })
}
watch(fs, ['writeSync', 'mkdirSync', 'rmSync', 'unlinkSync'])
syncBuiltinESMExports()
