/** Sends the same requests to both versions' daemons, on every route that the release documents. */
import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { hexOf } from '../support/data.ts'
import { http } from '../support/http.ts'
import { MixedCluster } from './support/mixed-cluster.ts'
import { assertNothingLost } from './support/surface.ts'
import { forEachRelease } from './support/versions.ts'

const body = 'a value'

/** The requests for each path, in order. So GET meets a miss, a hit, and then whatever DELETE has left. */
const requests = [
  ['GET'],
  ['PUT', { body }],
  ['PUT', { body }],
  ['GET'],
  ['GET', { headers: { range: 'bytes=2-4' } }],
  ['HEAD'],
  ['POST', { body: '[]' }],
  ['PROPFIND'],
  ['MKCOL'],
  ['DELETE'],
  ['GET'],
]

/** These belong to HTTP itself, not to a route. */
const connectionHeaders = ['connection', 'keep-alive', 'date', 'transfer-encoding']

/** One or two paths for each route in the first column of the release's own table of routes. */
function documentedPaths({ directory }) {
  const page = readFileSync(join(directory, 'docs/build-caches.md'), 'utf8')
  const routes = [...page.matchAll(/^\| (`\/[^|]+) \|/gm)].flatMap(([, cell]) => cell.match(/(?<=`)\/[^`]*/g))
  const paths = routes
    .map((route) => route.replace(/<[^>]+>/, hexOf(body)))
    .flatMap((route) => [route.replace(/\[.*\]/, ''), route.replace(/[[\]]/g, '')])
  return [...new Set(paths)]
}

/** The status, content type and header names of each answer. A method that is refused may be allowed later. */
async function describeRoutes(role, daemon, paths) {
  const lines = []
  for (const path of paths) {
    for (const [number, [method, options]] of requests.entries()) {
      const { status, headers } = await http(method, daemon.url + path, options)
      if (status === 405) continue
      const answer = `${role}: request ${number + 1}, ${method} ${path}, gives ${status}`
      lines.push(answer)
      if (status >= 300) continue
      const names = Object.keys(headers).filter((name) => !connectionHeaders.includes(name))
      lines.push(`${answer} as ${headers['content-type']}`, ...names.map((name) => `${answer} with ${name}`))
    }
  }
  return lines
}

forEachRelease((old) => {
  test('every HTTP route still answers each method with the same status, content type and headers', async (t) => {
    const agentPaths = documentedPaths(old)
    const lines = await assertNothingLost(
      old,
      async (version) => {
        const cluster = await MixedCluster.open(t)
        const tracker = await cluster.startTracker(version)
        const agent = await cluster.connectAgent(version)
        return [
          ...(await describeRoutes('tracker', tracker, ['/', '/metrics', '/healthz'])),
          ...(await describeRoutes('agent', agent, agentPaths)),
        ]
      },
      `agent: request 5, GET /instance/cas/${hexOf(body)}, gives 206 with content-range`,
    )

    for (const path of agentPaths) {
      const isServed = lines.some((line) => line.endsWith(` ${path}, gives 200`))
      assert.ok(isServed, `the release answered no request for ${path}, so the test does not cover that route`)
    }
  })
})
