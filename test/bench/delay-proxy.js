// Forwards TCP ports from 127.0.0.2 to 127.0.0.1, and holds every chunk for half a round trip each way. It reads without
// limit, so TCP's own windows play no part, and only the program's windows can cap the rate.
//
//   node delay-proxy.js ROUND_TRIP_MS PORT...
import { once } from 'node:events'
import { connect, createServer } from 'node:net'

const [roundTripMs, ...ports] = process.argv.slice(2).map(Number)
const later = roundTripMs > 0 ? (act) => setTimeout(act, roundTripMs / 2) : (act) => act()

function pass(from, to) {
  from.setNoDelay(true).on('data', (chunk) => later(() => to.write(chunk)))
  from.on('error', () => {}).on('close', () => later(() => to.destroySoon()))
}

for (const port of ports) {
  const server = createServer((client) => {
    const target = connect(port, '127.0.0.1')
    pass(client, target)
    pass(target, client)
  })
  await once(server.listen(port, '127.0.0.2'), 'listening')
}
console.log('listening')
