/** The example units, judged by systemd's own tools. */
import assert from 'node:assert/strict'
import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { launch, root, succeeded } from '../support/cluster.ts'
import { has, skipUnless } from '../support/requirements.ts'

const example = (name) => join(root, 'examples', name)
const analyze = async (...args) => succeeded(await launch('systemd-analyze', args).ended)

test(
  'systemd finds nothing wrong with the units, and little exposed',
  { skip: skipUnless(has('systemd-analyze'), 'needs systemd') },
  async () => {
    const units = ['tracker.service', 'agent.service', 'weed.service', 'weed.timer'].map((name) =>
      example(`systemd/peercache-${name}`),
    )
    // It only warns of a key that it does not know.
    assert.doesNotMatch((await analyze('verify', ...units)).stderr, /peercache|mount\.conf/)
    await analyze('security', '--offline=true', '--threshold=20', units[0], units[2])
  },
)

test('the units use no specifier that systemd 247 lacks', () => {
  for (const name of readdirSync(example('systemd'), { recursive: true }).filter((name) =>
    /\.(service|timer|conf)$/.test(name),
  ))
    assert.doesNotMatch(readFileSync(example(`systemd/${name}`), 'utf8'), /%[AdDMqyY]/, name)
})
