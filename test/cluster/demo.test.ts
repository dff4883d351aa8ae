import assert from 'node:assert/strict'
import { readdir, readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { test } from 'node:test'
import { assertFailure, launch, peercache, root, shipped, succeeded } from '../support/cluster.ts'
import { idOf, MiB, placeFile, scratch, seededBytes } from '../support/data.ts'

test('the demo spreads a given file, says who sent what, and leaves nothing behind', async (t) => {
  const [home, temporary] = await Promise.all([scratch(t), scratch(t)])
  const bytes = seededBytes(16 * MiB)
  const file = await placeFile(join(home, 'my file'), bytes, 0o644)
  const env = { TMPDIR: temporary, PEERCACHE_SOCKET: join(home, 'not the demo.sock') }

  const { digest, agents, sentByTracker } = JSON.parse(
    succeeded(await peercache(['demo', file, '--json'], { env })).stdout,
  )

  assert.deepEqual([digest, agents.length], [idOf(bytes), 4])
  for (const { from } of agents) assert.ok(Object.values(from).reduce((sum, part) => sum + part) >= bytes.length)
  assert.ok(sentByTracker < 2 * bytes.length)
  assert.deepEqual([await readdir(temporary), await readdir(home)], [[], ['my file']])
  assertFailure(await peercache(['demo', join(home, 'none')], { env }), 1, /cannot spread .*no such file/)
})

test('the library and the client commands load neither libp2p nor Level', async () => {
  const hook = `export function resolve(name, context, next) {
    if (/libp2p|level|protobuf/.test(name)) throw new Error('loaded ' + name)
    return next(name, context)
  }`
  const dataUrl = (code) => `data:text/javascript,${encodeURIComponent(code)}`
  const guard = ['--import', dataUrl(`(await import('node:module')).register(${JSON.stringify(dataUrl(hook))})`)]
  const node = (...args) => launch(process.execPath, [...guard, ...args], { cwd: root }).ended

  succeeded(await node('--input-type=module', '-e', "await import('peercache')"))
  assert.doesNotMatch(await readFile(shipped, 'utf8'), /require\("(?!node:)/, 'the bundle requires only Node')
  assert.match((await node(shipped, 'ls', '--socket', '/nonexistent/agent.sock')).stderr, /no agent at/)
  assert.match((await node(shipped, 'get', 'path:x', '--socket', '/nonexistent/agent.sock')).stderr, /no agent at/)
  assert.match((await node(shipped, 'tracker', '--data', '/dev/null/data')).stderr, /loaded /, 'the guard works')
})
