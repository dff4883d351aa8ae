import assert from 'node:assert/strict'
import { existsSync } from 'node:fs'
import { mkdir, open, readdir, readFile, writeFile } from 'node:fs/promises'
import { after, before, beforeEach, describe, test } from 'node:test'
import { assertFailure, Cluster, launchPeercache, peercache, until } from '../support/cluster.ts'
import { idOf, KiB, MiB, removeScratch, seededBytes } from '../support/data.ts'
import { holdPort, quietAddress } from '../support/ports.ts'
import { stallingRelayTo } from '../support/relay.ts'

describe('each failure gives one clear line and its exit code, and leaves no partial file', () => {
  let cluster, agent, id, outputs, output
  before(async () => {
    cluster = await Cluster.start()
    ;[agent] = await cluster.addAgents(1)
    id = await cluster.place('file', 'contents')
    outputs = cluster.path('outputs')
    output = cluster.path('outputs/file')
  })
  beforeEach(() => removeScratch(outputs).then(() => mkdir(outputs)))
  after(() => cluster.stop())

  async function assertNothingLeft(result, code, pattern) {
    assertFailure(await result, code, pattern)
    assert.deepEqual(await readdir(outputs), [])
  }

  test('an unknown id is not found', async () => {
    for (const unknown of ['path:none', 'sid:00000000', idOf('none')]) {
      await assertNothingLeft(agent.run(['get', unknown, '-o', output]), 3, new RegExp(`has no ${unknown}`))
    }
    assertFailure(await cluster.run(['where', 'path:none']), 3, /has no path:none/)
  })

  test('a failed get leaves what was at the path as it was', async () => {
    await writeFile(output, 'precious')
    assert.equal((await agent.run(['get', 'path:none', '-o', output])).code, 3)
    assert.deepEqual([await readdir(outputs), await readFile(output, 'utf8')], [['file'], 'precious'])
  })

  test('a writable origin file is refused, unless the tracker is told to serve those', async (t) => {
    await cluster.place('writable', 'may change', 0o644)
    await assertNothingLeft(
      agent.run(['get', 'path:writable', '-o', output]),
      4,
      /path:writable is writable.*chmod a-w/,
    )
    await assertNothingLeft(agent.run(['get', idOf('may change'), '-o', output]), 3, /has no sha256/)
    const lenient = await Cluster.start(t, { args: ['--serve-writable'] })
    assert.equal((await lenient.where(await lenient.place('writable', 'may change', 0o644))).digest, idOf('may change'))
  })

  test('a command says so when no agent is running', async () => {
    for (const args of [['get', id, '-o', output], ['put', '-'], ['prefetch', id], ['ls'], ['status']]) {
      await assertNothingLeft(
        peercache([...args, '--socket', cluster.path('none.sock')]),
        5,
        /no agent at .*none\.sock/,
      )
    }
  })

  test('a get gives up on an agent that hangs', async () => {
    agent.signal('SIGSTOP')
    const result = await agent.run(['get', id, '-o', output, '--timeout', '100ms'])
    agent.signal('SIGCONT')
    await assertNothingLeft(result, 5, /has said nothing/)
  })

  test('a command gives up on a tracker that is down or never speaks', async (t) => {
    const silent = await holdPort()
    t.after(silent.close)
    for (const [address, cause] of [
      [await quietAddress(), /cannot reach the tracker at .*connection refused/],
      [silent.address, /the tracker at /],
    ]) {
      const alone = await cluster.addAgent({ tracker: address })
      await assertNothingLeft(alone.run(['get', id, '-o', output, '--timeout', '1']), 5, cause)
      assertFailure(await alone.run(['put', '-', '--timeout', '1']), 5, cause)
      const access = ['--tracker', address, '--token-file', cluster.token('read'), '--timeout', '3']
      assertFailure(await peercache(['status', ...access]), 5, cause)
      await alone.stop()
    }
  })

  test('a daemon refuses a port, a socket or a data directory that is in use', async () => {
    const access = ['--tracker', cluster.tracker.address, '--token-file', cluster.token('read')]
    const start = (kind, data, ...args) =>
      peercache([kind, '--data', data, '--listen', '127.0.0.1:0', ...(kind === 'agent' ? access : []), ...args])
    for (const kind of ['tracker', 'agent']) {
      const result = await start(kind, cluster.path(`second ${kind}`), '--listen', agent.address)
      assertFailure(result, 1, /cannot listen on 127\.0\.0\.1:\d+: the address is already in use.*--listen/)
    }
    assertFailure(
      await start('agent', cluster.path('second agent'), '--socket', agent.socket),
      1,
      /another process is listening/,
    )
    assertFailure(await start('agent', agent.data), 1, /in use by another peercache process/)
    assertFailure(await start('tracker', cluster.tracker.data), 1, /in use by another peercache process/)
    assertFailure(await start('tracker', agent.data), 1, /is a peercache agent's data directory/)
    await writeFile(cluster.path('second tracker/format'), 'peercache tracker 99\n')
    assertFailure(await start('tracker', cluster.path('second tracker')), 1, /has format 99.*upgrade/)
    assert.equal(String(await agent.read(id)), 'contents')
  })

  test('a get says why its output cannot be written', async () => {
    await assertNothingLeft(
      agent.run(['get', id, '-o', `${outputs}/none/file`]),
      1,
      /cannot write .*no such file or directory/,
    )
    await assertNothingLeft(agent.run(['get', id, '-o', outputs]), 1, /cannot write .*directory/)
    await assertNothingLeft(
      agent.run(['get', id, '-o', `${cluster.origin}/file/x`]),
      1,
      /cannot write .*not a directory/,
    )
    await assertNothingLeft(agent.run(['get', id, '-o', `${outputs}/${'n'.repeat(300)}`]), 1, /cannot write .*too long/)
  })

  test(
    'a get says that its output is full',
    { skip: !existsSync('/dev/full') && 'this system has no /dev/full' },
    async (t) => {
      const full = await open('/dev/full', 'w')
      t.after(() => full.close())
      assertFailure(
        await agent.run(['get', id], { stdio: ['ignore', full.fd, 'pipe'] }),
        1,
        /standard output: no space left/,
      )
    },
  )

  test('a put says why its input cannot be read', async () => {
    assertFailure(await agent.run(['put', output]), 1, /cannot publish .*no such file/)
    assertFailure(await agent.run(['put', outputs]), 2, /it is a directory/)
  })

  test('a get leaves no file when it is interrupted, or its agent is killed, midway', async () => {
    const large = await cluster.place('large', seededBytes(32 * MiB))
    const relay = await stallingRelayTo(cluster, cluster.tracker.port, 64 * KiB)
    const slow = await cluster.addAgent({ relay })
    const begin = async (freeBytes) => {
      const earlier = (await slow.status()).received.fromTracker
      relay.freeBytes += freeBytes
      const getting = launchPeercache(['get', large, '-o', output, '--socket', slow.socket])
      await until(
        'more blocks come',
        async () => (await slow.status()).received.fromTracker > earlier && (await readdir(outputs)).length > 0,
      )
      return getting
    }
    const interrupted = await begin(3 * MiB)
    interrupted.child.kill('SIGINT')
    assert.deepEqual([(await interrupted.ended).signal, await readdir(outputs)], ['SIGINT', []])
    await until('the download stops', async () => (await slow.status()).downloads === 0)
    await until('it counts only for what it has written', async () => (await slow.status()).cache.diskBytes < 16 * MiB)

    const orphaned = await begin(20 * MiB)
    await slow.stop('SIGKILL')
    await assertNothingLeft(orphaned.ended, 5, /lost the agent/)
  })

  test('wrong usage is explained, and exits with 2', async () => {
    const cases = [
      [['get'], /missing required argument/],
      [['gett', id], /unknown command 'gett'.*get/],
      [['get', id, '--nope'], /unknown option '--nope'/],
      [['get', 'README.md'], /"README.md" is not an id.*path:/],
      [['get', id, '--json'], /--json needs -o/],
      [['get', id, '--timeout', 'soon'], /--timeout: "soon" is not a duration/],
      [['ls', '--socket', `/${'s'.repeat(200)}`], /socket path .* is over/],
      [['tracker'], /--data <dir> is missing/],
      [['agent', '--data', output, '--tracker', '127.0.0.1:1'], /--token-file <file> is missing/],
      [
        ['agent', '--data', output, '--tracker', '127.0.0.1:1', '--token-file', `${cluster.origin}/file`],
        /no peercache token/,
      ],
      [['status', '--tracker', '127.0.0.1:1'], /--tracker needs --token-file/],
    ]
    for (const [args, pattern] of cases) await assertNothingLeft(peercache(args), 2, pattern)
    assert.equal((await peercache([])).code, 2)
  })
})
