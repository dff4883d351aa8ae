/** The README's quick start and the example units, from the packed package, under a real systemd. */
import assert from 'node:assert/strict'
import { chmod, readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { test } from 'node:test'
import { assertFailure, launch, root, succeeded, until } from '../support/cluster.ts'
import { bootContainer } from '../support/container.ts'
import { scratch } from '../support/data.ts'
import { has, skipUnless } from '../support/requirements.ts'

const skip = skipUnless(process.getuid() === 0 && has('systemd-nspawn'), 'needs root and systemd-container')
const units = '/usr/local/lib/node_modules/peercache/examples/systemd'

test('a farm is set up by the commands of the README, and run by the units', { skip }, async (t) => {
  const readme = await readFile(join(root, 'README.md'), 'utf8')
  const section = /## Quick start for a farm(.*?)\n## /s.exec(readme)[1]
  const [install, onTracker, onClient, asBuilder] = [...section.matchAll(/```sh\n(.*?)```/gs)].map(
    ([, script]) => script,
  )
  const [packed, local] = [await scratch(t), await scratch(t)]
  await chmod(local, 0o755)
  succeeded(await launch('npm', ['pack', '--pack-destination', packed], { cwd: root }).ended)
  const env = { npm_config_prefix: local, npm_config_prefer_offline: 'true' }
  succeeded(await launch('sh', ['-ec', install], { cwd: packed, env }).ended)

  const run = await bootContainer(t, local, { 'srv/artifacts/tool/hello': 'hello\n', 'root/.profile': '' })
  const stateOf = async (unit, property) => (await run(`systemctl show --value -p ${property} ${unit}`)).trim()
  await run(
    'useradd -mU builder; useradd -mU stranger; cd /srv/artifacts; tar -cf toolchain.tar tool; chmod a-w toolchain.tar',
  )
  await run(onTracker)
  await run(onClient)
  const reportExposure = async (unit) =>
    t.diagnostic((await run(`systemd-analyze security peercache-${unit} | tail -1`)).trim())
  for (const unit of ['tracker', 'agent', 'weed']) await reportExposure(unit)

  await t.test("a member of the agent's group fetches, publishes and checks out; another user cannot", async () => {
    assert.match(await run(`${asBuilder}cat copy/tool/hello`, 'builder'), /^ok +port .*hello\n$/ms)
    assertFailure(await run.attempt('peercache status', 'stranger'), 4, /group/)
    assert.notEqual((await run.attempt('cat /etc/peercache/agent.token', 'builder')).code, 0)
    for (const [unit, user] of [
      ['peercache-agent', 'peercache'],
      ['peercache-tracker', 'peercache-tracker'],
    ])
      assert.equal((await run(`stat -c %U /proc/${await stateOf(unit, 'MainPID')}`)).trim(), user)
    assert.match(
      await run(`node -e 'fetch("http://localhost:7423").then((page) => page.text()).then(console.log)'`),
      /<title>peercache/,
    )
  })

  await t.test('the journal has each line at its own priority, and a killed agent comes back', async () => {
    await run('systemctl stop peercache-tracker')
    await until('it has warned', async () =>
      /^no connection to the tracker at repo:7420/m.test(
        await run('journalctl -q -o cat -p warning -t peercache-agent'),
      ),
    )
    assert.doesNotMatch(await run('journalctl -q -o cat -p warning -t peercache-agent'), /connected to/)
    await run('systemctl start peercache-tracker; systemctl kill -s KILL peercache-agent')
    await until(
      'it is back',
      async () =>
        (await stateOf('peercache-agent', 'NRestarts')) === '1' &&
        (await stateOf('peercache-agent', 'ActiveState')) === 'active',
    )
    await run('peercache get path:toolchain.tar | cmp - toolchain.tar', 'builder')
  })

  await t.test("the tracker's unit has its origin mounted first, whatever that is called", async () => {
    const origin = '/srv/100% full'
    await run(`
      cp /etc/peercache/tracker.toml /root/tracker.toml
      mkdir '${origin}'
      sed -i "s|^origin = .*|origin = '${origin}'|" /etc/peercache/tracker.toml
      unit=$(systemd-escape --path --suffix=mount '${origin}')
      printf '[Mount]\\nWhat=/srv/artifacts\\nWhere=/srv/100%%%% full\\nOptions=bind\\n' > "/etc/systemd/system/$unit"
      ${units}/install.sh tracker`)
    await run('peercache get path:toolchain.tar | cmp - toolchain.tar', 'builder')
    await run(`cp /root/tracker.toml /etc/peercache/; ${units}/install.sh tracker`)
    assert.match(await stateOf('peercache-tracker', 'RequiresMountsFor'), /\/srv\/artifacts/)
    // This also waits for the agent to connect again, which the weed below needs.
    await run('peercache get path:toolchain.tar | cmp - toolchain.tar', 'builder')
  })

  await t.test("the timer's service weeds", async () => {
    await run('echo path:toolchain.tar > /etc/peercache/keep.txt; systemctl start peercache-weed.timer peercache-weed')
    assert.equal(JSON.parse(await run('peercache status --json', 'builder')).generation, 1)
  })

  await t.test("the manual's commands back the tracker up", async () => {
    const manual = await readFile(join(root, 'docs/operations.md'), 'utf8')
    await run('install -d -o peercache-tracker /backups')
    // The container has no sudo.
    const asTracker = 'setpriv --reuid=peercache-tracker --regid=peercache-tracker --init-groups'
    await run(
      /## Backup and restore.*?```sh\n(.*?)```/s.exec(manual)[1].replace('sudo -u peercache-tracker', asTracker),
    )
    assert.match(await run('tar -tf /backups/tracker.tar'), /cluster\.json/)
  })

  await t.test('with the drop-in, the mount is seen by the whole host, and goes with the agent', async () => {
    await run(
      `cp -r ${units}/peercache-agent.service.d /etc/systemd/system/
      printf '[Service]\\nReadWritePaths=/srv\\n' > /etc/systemd/system/peercache-agent.service.d/override.conf
      systemctl daemon-reload; systemctl restart peercache-agent`,
    )
    await run('tar -tf /mnt/peercache/origin/toolchain.tar', 'builder')
    await run('systemctl stop peercache-agent')
    assert.doesNotMatch(await run('cat /proc/mounts'), /\/mnt\/peercache/)
    await reportExposure('agent')
  })
})
