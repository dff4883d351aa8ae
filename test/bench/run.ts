/**
 * The benchmark. It needs root, 35 GB of disk, and Debian's iproute2, nginx-light, curl, g++, rsync, zstd, wrk, redis-server,
 * python3-libtorrent, bazel-bootstrap, bazel-bootstrap-data, docker-registry and skopeo.
 *
 *   npm run bench [-- CASE... --chart docs/benchmark.svg]
 */
import { spawnSync } from 'node:child_process'
import { writeFile } from 'node:fs/promises'
import { cpus } from 'node:os'
import { parseArgs } from 'node:util'
import { cases } from './cases.ts'
import { drawChart } from './chart.ts'
import { Lan } from './lan.ts'

const { values, positionals } = parseArgs({ options: { chart: { type: 'string' } }, allowPositionals: true })
const needs = {
  root: '[ $(id -u) = 0 ]',
  iproute2: 'tc -V',
  'nginx-light': 'nginx -v',
  curl: 'curl -V',
  wrk: 'command -v wrk',
  'redis-server': 'command -v redis-server',
  'g++': 'g++ --version',
  rsync: 'rsync --version',
  zstd: 'command -v zstd',
  'bazel-bootstrap': 'command -v bazel',
  'docker-registry': 'command -v docker-registry',
  skopeo: 'command -v skopeo',
  'python3-libtorrent': '/usr/bin/python3 -c "import libtorrent"',
}
const problems = [
  ...Object.keys(needs)
    .filter((need) => spawnSync('sh', ['-c', needs[need]]).status !== 0)
    .map((need) => `it needs ${need}`),
  ...positionals
    .filter((name) => !Object.hasOwn(cases, name))
    .map((name) => `${name} is not one of ${Object.keys(cases).join(', ')}`),
]
if (problems.length > 0) {
  console.error(`cannot run the benchmark: ${problems.join('; ')}`)
  process.exit(1)
}

console.log(
  `Node ${process.versions.node}, ${cpus().length} cores of ${cpus()[0].model}\n\n| Case | Result | Measured |\n| --- | --- | --- |`,
)
const [lan, bars] = [new Lan(17), []]
process.on('exit', () => lan.close())
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1))
for (const name of positionals.length > 0 ? positionals : Object.keys(cases)) {
  // The case before may have left some links slow.
  lan.shape(lan.hosts, undefined)
  await cases[name](
    lan,
    (...cells) => console.log(`| ${cells.join(' | ')} |`),
    (bar) => bars.push(bar),
  )
}
if (values.chart && bars.length > 0) await writeFile(values.chart, drawChart(bars))
