// Preloaded into a daemon. Told `{ killAt: n }` over IPC, it sends itself SIGKILL at its nth change to the disk from
// then on. It answers each message with the number of changes since the one before.
import { promises as fs } from 'node:fs'
import { syncBuiltinESMExports } from 'node:module'
import { Level } from 'level'

let [changes, killAt] = [0, Infinity]

function watch(owner, names) {
  for (const name of names) {
    const real = owner[name]
    owner[name] = function (...args) {
      if (++changes === killAt) process.kill(process.pid, 'SIGKILL')
      return real.apply(this, args)
    }
  }
}

const sample = await fs.open(process.execPath)
watch(Object.getPrototypeOf(sample), ['write', 'sync', 'datasync', 'truncate'])
await sample.close()
watch(fs, ['rename', 'rm', 'mkdir', 'chmod'])
watch(Level.prototype, ['batch'])
syncBuiltinESMExports()

process.on('message', (message) => {
  process.send(changes)
  ;[changes, killAt] = [0, message.killAt]
})
