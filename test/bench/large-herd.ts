/** Simulated figures: the model beside the measured herds, and then on Kraken's published case. */
import { simulateHerd } from './swarm-model.ts'

function report(name, { clients, rate, ...herd }) {
  const { seconds, copies } = simulateHerd({ trackerRate: rate, rates: Array(clients).fill(rate), ...herd })
  const sorted = seconds.toSorted((one, other) => one - other)
  const times = [herd.size / rate / 1000, ...[0.5, 0.99, 1].map((share) => sorted[Math.ceil(share * clients) - 1])]
  console.log(`| ${name} | ${times.map((time) => `${time.toFixed(1)} s`).join(' | ')} | ${copies.toFixed(2)} |`)
}

console.log('| Simulated | One client alone | Median | p99 | Last | Copies |\n| --- | --- | --- | --- | --- | --- |')
// 40 Mbit/s less the headers; the round trip is the shaper's queue.
report('64 MiB to 16 hosts at 40 Mbit/s', { size: 2 ** 26, clients: 16, rate: 4770, roundTripMs: 10 })
report('512 MiB to 4 hosts at 1 Gbit/s', { size: 2 ** 29, clients: 4, rate: 119_000, roundTripMs: 1 })
report('3 GB to 50 hosts at 300 MB/s', { size: 3e9, clients: 50, rate: 300_000, roundTripMs: 0.5 })
// File and rate are both a thirtieth of 3 GB and 300 MB/s, so that one client alone takes the same 10 s.
report('100 MB to 2,600 hosts at 10 MB/s', { size: 1e8, clients: 2600, rate: 10_000, roundTripMs: 0.5 })
