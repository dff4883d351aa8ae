// Forwards TCP ports from 127.0.0.2 to 127.0.0.1, and holds every chunk for half a round trip each way. TCP's own windows
// play no part, so only the program's windows can cap the rate.
//
//   node delay-proxy.js ROUND_TRIP_MS PORT...
import { once } from 'node:events'
import { connect, createServer } from 'node:net'

const [roundTripMs, ...ports] = process.argv.slice(2).map(Number)
const later = (act) => setTimeout(act, roundTripMs / 2)

// What the targets send is read into these buffers, because allocating for each chunk would make the proxy the limit.
const [bufferBytes, leastReadBytes] = [1 << 20, 1 << 16]
const free = Array.from({ length: 128 }, () => ({ bytes: Buffer.alloc(bufferBytes, 1), filled: 0, users: 0 }))
const paused = []

function takeBuffer() {
  const buffer = free.pop() ?? { bytes: Buffer.allocUnsafe(bufferBytes) }
  return Object.assign(buffer, { filled: 0, users: 1 })
}

function release(buffer) {
  if (--buffer.users > 0) return
  free.push(buffer)
  for (const socket of paused.splice(0)) socket.resume()
}

function connectFor(client, port) {
  let current = takeBuffer()
  const callback = (length) => {
    const buffer = current
    const chunk = buffer.bytes.subarray(buffer.filled, (buffer.filled += length))
    buffer.users++
    later(() => client.write(chunk, () => release(buffer)))
    if (bufferBytes - buffer.filled >= leastReadBytes) return true
    current = takeBuffer()
    release(buffer)
    if (free.length === 0) paused.push(target)
    return free.length > 0
  }
  const onread = { buffer: () => current.bytes.subarray(current.filled), callback }
  const target = connect({ port, host: '127.0.0.1', onread })
  return target
}

function closeAfter(from, to) {
  from.setNoDelay(true).on('error', () => {})
  from.on('close', () => later(() => to.destroySoon()))
}

for (const port of ports) {
  const server = createServer((client) => {
    const target = connectFor(client, port)
    client.on('data', (chunk) => later(() => target.write(chunk)))
    closeAfter(client, target)
    closeAfter(target, client)
  })
  await once(server.listen(port, '127.0.0.2'), 'listening')
}
console.log('listening')
