/** What an admin does: rotating tokens, banning agents, running doctor and reading logs. */
import assert from 'node:assert/strict'
import { chownSync, copyFileSync, readdirSync, readFileSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { after, before, describe, test } from 'node:test'
import { clockFinding, hardLinkFinding } from '../../cli/doctor/findings.ts'
import { parseAddress } from '../../shared/config/address.ts'
import { assertFailure, Cluster, Daemon, peercache, succeeded, until } from '../support/cluster.ts'
import { MiB, scratch, seededBytes } from '../support/data.ts'
import { joinAsAgent, never } from '../support/fake-peer.ts'
import { metric } from '../support/http.ts'
import { holdPort } from '../support/ports.ts'
import { addRelayedAgent } from '../support/relay.ts'
import { asUser, canSwitchUsers, skipUnless } from '../support/requirements.ts'

const refused = (agent, pattern) =>
  until('the agent is refused', async () => pattern.test((await agent.status()).problem))

describe('a running cluster', () => {
  let cluster, first, second, tokenCopy
  before(async () => {
    cluster = await Cluster.start(undefined, {
      args: ['--log-format', 'json', '--log-level', 'debug', '--min-holders', '1', '--http', '0'],
    })
    copyFileSync(cluster.token('write'), (tokenCopy = cluster.path('token')))
    ;[[first], second] = await Promise.all([
      cluster.addAgents(1, { token: tokenCopy, args: ['--log-level', 'debug'] }),
      addRelayedAgent(cluster, { token: cluster.token('read') }),
    ])
  })
  after(() => cluster.stop())

  const findings = async (agent, code = 0) => {
    const result = await agent.run(['doctor', cluster.home, '--json'])
    assert.equal(result.code, code, result.stderr)
    return Object.fromEntries(JSON.parse(result.stdout).map((finding) => [finding.check, finding]))
  }
  const dialAs = async (outsider, { id, address }) =>
    outsider.network.dialAgent({ ...parseAddress(address), id }, never)

  test('logs have a level, are JSON on request, and say nothing for each block', async () => {
    const linesOf = ({ log }) => log.trim().split('\n')
    const before = [cluster.tracker, first].map((daemon) => linesOf(daemon).length)
    await first.prefetch(await cluster.place('logged', seededBytes(16 * MiB)))
    await second.prefetch('path:logged')
    for (const [at, daemon] of [cluster.tracker, first].entries())
      assert.ok(linesOf(daemon).length <= before[at] + 2, daemon.log)
    assert.ok(
      linesOf(cluster.tracker)
        .map((line) => JSON.parse(line))
        .some(
          ({ level, msg, peer, time }) =>
            level === 'info' && msg === 'agent joined' && peer === first.id && Date.parse(time) > 0,
        ),
    )
    assert.match(first.log, /^\S+Z info connected to the tracker tracker="127\.0\.0\.1:\d+" generation=0$/m)
  })

  test('doctor passes a healthy agent, and gives the fix for a port that cannot be reached, a disk with no room and a wrong clock', async () => {
    const healthy = await findings(first)
    assert.deepEqual(Object.keys(healthy), [
      'agent',
      'tracker',
      'token',
      'clock',
      'port',
      'lane',
      'disk',
      'hard links',
      'FUSE',
    ])
    for (const check of ['token', 'clock', 'port', 'lane', 'hard links'])
      assert.equal(healthy[check].result, 'ok', check)
    const closingPort = await holdPort((socket) => socket.destroy())
    cluster.closers.push(closingPort.close)
    const fastClock = 'data:text/javascript,const { now } = Date; Date.now = () => now() + 120_000'
    const [misconfigured] = await cluster.addAgents(1, {
      args: ['--advertise', closingPort.address, '--min-free', '1000T'],
      node: ['--import', fastClock],
    })
    const { port, disk, clock } = await findings(misconfigured, 1)
    assert.deepEqual([port.result, disk.result, clock.result], ['failed', 'failed', 'failed'])
    assert.match(`${port.mend} ${disk.mend} ${clock.detail}`, /firewall.*--advertise.*--min-free.*ahead/)
    await misconfigured.stop()
    const alone = await peercache([
      'doctor',
      '--socket',
      misconfigured.socket,
      '--tracker',
      closingPort.address,
      '--token-file',
      tokenCopy,
    ])
    assert.match(alone.stdout, /^FAILED +agent .*\n +fix: .*\nFAILED +tracker .*\n +fix: start the tracker/)
    assert.deepEqual(
      [1000, -5000, 90_000].map((aheadMs) => clockFinding(aheadMs).result),
      ['ok', 'warning', 'failed'],
    )
    assert.match(hardLinkFinding('/work', 'EXDEV', '').detail, /another file system/)
  })

  test("the tracker's HTTP port or lane port, given as --tracker, is called that", async () => {
    for (const port of [new URL(cluster.tracker.url).port, cluster.tracker.lanePort]) {
      const args = ['--tracker', `127.0.0.1:${port}`, '--token-file', tokenCopy]
      assertFailure(await peercache(['status', ...args]), 5, /something else answers there.*the port of its --listen/)
      const { stdout } = await peercache(['doctor', '--socket', cluster.path('none'), ...args])
      assert.match(stdout, /fix: give --tracker the port of its --listen/)
    }
  })

  test('a rotated token counts until its grace ends, then nowhere; its agent keeps its cache, and takes the new one from the same file', async () => {
    assertFailure(await cluster.run(['rotate', 'write'], 'write'), 4, /use admin\.token/)
    const [old, cached] = [readFileSync(tokenCopy, 'utf8'), await first.list()]
    const oldTokenUser = await joinAsAgent(cluster, { role: 'write' })
    succeeded(await cluster.run(['rotate', 'write', '--grace', '1h']))
    assert.notEqual(readFileSync(cluster.token('write'), 'utf8'), old)
    succeeded(await peercache(['status', '--tracker', cluster.tracker.address, '--token-file', tokenCopy]))
    await dialAs(oldTokenUser, second)
    const usersOfOld = (await cluster.status()).agents.filter(({ oldTokenUntil }) => oldTokenUntil).map(({ id }) => id)
    assert.deepEqual(usersOfOld.sort(), [first.id, oldTokenUser.id].sort())
    assert.equal(succeeded(await cluster.run(['status'])).stdout.match(/old token until 2/g).length, 2)
    assert.equal(await metric(cluster.tracker, 'agents_with_old_token'), 2)
    assert.match((await findings(first)).token.detail, /an old write token, which the tracker accepts until/)
    assert.match(cluster.tracker.log, /connected with an old token/)

    succeeded(await cluster.run(['rotate', 'write', '--grace', '1s']))
    await refused(first, /does not accept this token/)
    const { token } = await findings(first, 1)
    assert.equal(token.result, 'failed')
    assert.match(
      `${token.detail}; ${token.mend}`,
      /rotated out; replace the token file with the tracker's new tokens\/write\.token/,
    )
    await assert.rejects(dialAs(oldTokenUser, second), { code: 'not-allowed' })
    copyFileSync(cluster.token('write'), tokenCopy)
    await first.connected()
    assert.deepEqual(await first.list(), cached)
    await second.connectToPeer(first)
    const { digest } = await first.put(seededBytes(2 * MiB))
    assert.equal((await second.prefetch(digest)).received.fromPeers, 2 * MiB)
    assert.doesNotMatch(cluster.tracker.log + first.log + second.log, /peercache1\./)
  })

  test('a banned agent is refused by the tracker and by its peers, also after restarts, until the ban is lifted', async () => {
    const outsider = await joinAsAgent(cluster, { hostname: 'Build7' })
    const { connection } = await dialAs(outsider, first)
    assertFailure(await cluster.run(['ban', 'nobody']), 3, /no agent "nobody"/)
    assert.match(succeeded(await cluster.run(['ban', 'build7'])).stdout, /Build7 \(12D3\w+\) is banned/)
    await until('its links are closed', () => connection.closed.aborted && outsider.connection.closed.aborted)

    const cached = await second.list()
    succeeded(await cluster.run(['ban', second.address]))
    await refused(second, /banned this agent/)
    await Promise.all([cluster.tracker.stop(), first.stop()])
    await first.start()
    await assert.rejects(dialAs(outsider, first), { code: 'not-allowed' })
    await cluster.tracker.start()
    await assert.rejects(second.read('path:logged'), { code: 'not-allowed' })
    assert.equal((await cluster.status()).banned.length, 2)
    assertFailure(await cluster.run(['ban', '--lift', '127.0.0.1']), 2, /2 agents are called/)
    succeeded(await cluster.run(['ban', '--lift', outsider.id]))
    succeeded(await cluster.run(['ban', '--lift', second.address]))
    await second.connected()
    succeeded(await cluster.run(['ban', second.id]))
    await refused(second, /banned this agent/)
    succeeded(await cluster.run(['ban', '--lift', second.id]))
    await second.connected()
    assert.deepEqual(await second.list(), cached)
  })
})

test('doctor says when origin files are refused as writable, and the tracker counts a dead agent', async (t) => {
  const cluster = await Cluster.start(t, { args: ['--http', '0'] })
  const [agent] = await cluster.addAgents(1)
  const doctorSays = (pattern) =>
    until(`doctor says ${pattern}`, async () => pattern.test((await agent.run(['doctor', cluster.home])).stdout))
  await cluster.place('draft', 'draft', 0o644)
  await doctorSays(/FAILED +origin +the tracker refuses every file.*\n.*chmod/)
  await cluster.place('done', 'done')
  await doctorSays(/warning +origin +the tracker refuses 1 of the 2 files/)
  assert.equal(await metric(cluster.tracker, 'agents_away'), 0)
  await agent.stop('SIGKILL')
  await until('it is counted', async () => (await metric(cluster.tracker, 'agents_away')) === 1)
})

test(
  "root's check leaves a tracker's directory usable by the tracker's user",
  { skip: skipUnless(canSwitchUsers, 'needs root') },
  async (t) => {
    const home = await scratch(t)
    chownSync(home, 60_001, 60_001)
    const tracker = new Daemon(['tracker'], join(home, 'data'), { wrap: asUser(60_001) })
    await (await tracker.start()).stop()
    succeeded(await peercache(['check', '--data', tracker.data]))
    const owners = readdirSync(tracker.data, { recursive: true }).map((name) => statSync(join(tracker.data, name)).uid)
    assert.deepEqual([...new Set(owners)], [60_001])
  },
)
