import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { after, before, describe, test } from 'node:test'
import { launchChromium, needsChromium } from '../support/browser.ts'
import { Cluster, until } from '../support/cluster.ts'
import { MiB, seededBytes } from '../support/data.ts'
import { holderCalls, joinAsAgent } from '../support/fake-peer.ts'
import { http, statusOf } from '../support/http.ts'
import { relayTo } from '../support/relay.ts'
import { makeTree } from '../support/trees.ts'

const hostile = `<img src=x onerror="document.title='owned'"><script>alert(1)</script>&amp;`

describe('the status page, in Chromium', needsChromium, () => {
  let cluster, browser
  before(async () => {
    ;[cluster, browser] = await Promise.all([Cluster.start(undefined, { args: ['--http', '0'] }), launchChromium()])
  })
  after(() => Promise.all([browser.close(), cluster.stop()]))

  async function open(t, options) {
    const page = await browser.newPage(options)
    const unexpected = []
    page.on('pageerror', (error) => unexpected.push(error.message))
    page.on('dialog', (dialog) => unexpected.push(dialog.message()))
    page.on('request', (request) => request.url().startsWith(cluster.tracker.url) || unexpected.push(request.url()))
    t.after(() => page.close())
    const shows = (selector, pattern) =>
      until(`${selector} shows ${pattern}`, async () => pattern.test(await page.locator(selector).innerText()))
    return { page, unexpected, shows }
  }

  test('it follows a swarm, a bad peer and a weed as they happen, and hostile names stay text', async (t) => {
    const { page, unexpected, shows } = await open(t)
    await page.goto(cluster.tracker.url)
    await shows('#agents', /None has connected/)

    // Two minutes' worth, until the relay is told to let it all through.
    const bytes = seededBytes(30 * MiB)
    const id = await cluster.place(hostile.replaceAll('/', ''), bytes)
    const liar = await joinAsAgent(cluster, {
      hostname: hostile,
      handlers: await holderCalls(bytes, (block) => Buffer.alloc(block.length)),
    })
    await liar.claim(id)
    const relay = await relayTo(cluster, cluster.tracker.port, MiB / 4)
    const [slow, quick] = await Promise.all([
      cluster.addAgent({ relay, args: ['--zone', 'rack-1'] }),
      cluster.addAgent(),
    ])
    await Promise.all([slow.connected(), quick.connected()])
    const fetching = slow.prefetch(id, { timeoutMs: 120_000 })
    await shows('#swarms', /path:<img src=x onerror.*30\.0 MiB · 1 fetching/s)
    await until('the picture has some of the blocks', async () =>
      /[1-9].*0|0.*[1-9]/.test(
        JSON.parse((await http('GET', `${cluster.tracker.url}/snapshot`)).text).swarms[0].members[0].cells,
      ),
    )
    relay.freeBytes = Infinity
    await fetching
    await quick.prefetch(id)
    await shows('#swarms', /Nothing is being fetched/)
    await shows('#checks', /<img src=x.*has wrong bytes/s)
    await shows('#figures', /Peers saved the server\s+[1-9]\d?\.\d%/)
    await cluster.weed({ keep: [id] })
    await shows('#weeds', /ago\s+1\s+0\s/)
    await shows('#agents', /rack-1\s+ok\s+30\.0 MiB of/)
    assert.ok((await page.locator('#agents').textContent()).includes(hostile))
    assert.deepEqual(
      [await page.locator('img').count(), await page.locator('script').count(), await page.title(), unexpected],
      [0, 1, 'peercache', []],
    )

    await page.route('**/snapshot', (route) => route.abort())
    await shows('#liveness', /does not answer; this is from/)
    await page.unrouteAll()
    await shows('#liveness', /Live/)
  })

  test('with 500 agents it fits a phone, puts the troubled first, and is light or dark as asked', async (t) => {
    const snapshot = JSON.parse((await http('GET', `${cluster.tracker.url}/snapshot`)).text)
    const model = snapshot.agents.find(({ health }) => health === 'ok')
    snapshot.agents = Array.from({ length: 500 }, (_, number) => ({
      ...model,
      id: String(number),
      hostname: `build${number}${number === 3 ? 'x'.repeat(240) : ''}`,
      health: number === 321 ? 'sidelined' : 'ok',
    }))
    const lightness = []
    for (const [colorScheme, width] of [
      ['light', 1280],
      ['dark', 390],
    ]) {
      const { page, unexpected, shows } = await open(t, { colorScheme, viewport: { width, height: 800 } })
      await page.route('**/snapshot', (route) => route.fulfill({ json: snapshot }))
      await page.goto(cluster.tracker.url)
      await shows('#figures', /Agents\s+500\s+1 sidelined/)
      const hosts = page.locator('#agents tbody td:first-child')
      assert.deepEqual([await hosts.count(), await hosts.first().innerText()], [500, 'build321'])
      assert.equal(await page.evaluate('document.documentElement.scrollWidth'), width)
      await page.fill('#filter', 'BUILD49')
      assert.equal(await hosts.count(), 11)
      lightness.push(Number(/\d+/.exec(await page.evaluate('getComputedStyle(document.body).backgroundColor'))))
      assert.deepEqual(unexpected, [])
    }
    assert.ok(lightness[0] > 200 && lightness[1] < 50, String(lightness))
  })

  test('a thousand agents that are away do not hide the connected ones', async (t) => {
    const snapshot = JSON.parse((await http('GET', `${cluster.tracker.url}/snapshot`)).text)
    const live = { ...snapshot.agents.find(({ health }) => health === 'ok'), hostname: 'worker' }
    const away = Array.from({ length: 1500 }, (_, number) => ({
      id: String(number),
      hostname: `runner${number}`,
      address: '',
      zone: '',
      health: 'away',
    }))
    const { page, shows } = await open(t)
    await page.route('**/snapshot', (route) => route.fulfill({ json: { ...snapshot, agents: [...away, live] } }))
    await page.goto(cluster.tracker.url)
    await shows('#figures', /Agents\s+1\s+1500 away/)
    assert.equal(await page.locator('#agents tbody td').first().innerText(), 'worker')
  })

  test('it shows what is published, the refs and what takes the space, and searches inside trees', async (t) => {
    const [agent] = await cluster.addAgents(1)
    await agent.archive(
      makeTree(cluster.path('clang'), { 'bin/clang': seededBytes(2 * MiB), 'etc/secret.pem': 'key' }),
      { ref: 'toolchain/latest' },
    )
    await agent.put(Buffer.from('small'), { label: hostile })
    const { page, unexpected, shows } = await open(t, { viewport: { width: 390, height: 800 } })
    await page.goto(cluster.tracker.url)
    await shows('#published', /clang\s+toolchain\/latest\s+tree\s+2\s+2\.0 MiB.*<img src=x/s)
    await shows('#refs', /toolchain\/latest\s+sha256:/)
    await shows('#usage', /Trees\s+2\.0 MiB\s+3\s+Single files\s+5 B\s+1/)
    await page.selectOption('#search select', 'time')
    await shows('#published', /<img src=x.*clang/s)
    await page.fill('#search input', 'SECRET')
    await shows('#published', /Id\s+etc\/secret\.pem\s+file\s+1\s+3 B/)
    await shows('#refs', /None matches/)
    assert.deepEqual(
      [await page.locator('img').count(), await page.evaluate('document.documentElement.scrollWidth'), unexpected],
      [0, 390, []],
    )
  })

  test('beyond loopback it wants a token, which a browser can give; and it changes nothing', async (t) => {
    const { tracker } = await Cluster.start(t, { args: ['--http', '0.0.0.0:0'] })
    const url = tracker.url.replace('0.0.0.0', '127.0.0.1')
    const password = readFileSync(`${tracker.data}/tokens/read.token`, 'utf8').trim()
    for (const path of ['/', '/snapshot', '/inventory', '/metrics'])
      assert.equal(await statusOf('GET', url + path, { headers: { authorization: 'Bearer wrong' } }), 401)
    assert.equal(await statusOf('POST', url, { headers: { authorization: `Bearer ${password}` } }), 405)
    assert.equal(await statusOf('GET', cluster.tracker.url, { headers: { host: 'rebound.example' } }), 403)
    const { page, shows } = await open(t, { httpCredentials: { username: 'anyone', password } })
    await page.goto(url)
    await shows('#liveness', /Live/)
  })
})
