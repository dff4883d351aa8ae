import assert from 'node:assert/strict'
import { describe, test } from 'node:test'
import { launch, root } from '../support/cluster.ts'

async function simulate(...args) {
  const { code, stdout, stderr } = await launch(
    process.execPath,
    ['--import', 'tsx', 'test/simulation/run.ts', ...args],
    { cwd: root, timeout: 600_000 },
  ).ended
  assert.equal(code, 0, stdout + stderr)
  return JSON.parse(stdout.trim().split('\n').at(-1))
}

const seeds = Number(process.env.SIMULATED_SEEDS ?? 200)

describe('the simulation', { concurrency: 2 }, () => {
  test(`the promises hold through ${seeds} seeds of crashes, partitions, bad peers, evictions and weeds`, async () => {
    const { runs, gets, puts, ranges, trees, checkouts, weeds, excused } = await simulate('--seeds', String(seeds))
    assert.equal(runs, seeds)
    assert.ok(
      gets > 15 * seeds && Math.min(puts, ranges, trees, weeds, excused) > 2 * seeds && checkouts > seeds,
      'the runs did real work, and met real faults',
    )
  })

  test(`every agent reads a key's latest value through ${seeds / 2} seeds of faults`, async () => {
    const { runs, gets, puts, excused } = await simulate('--scenario', 'build-tools', '--seeds', String(seeds / 2))
    assert.equal(runs, seeds / 2)
    assert.ok(Math.min(gets, puts) > 5 * runs && excused > runs, 'the runs did real work, and met real faults')
  })

  test('a seed replays exactly', async () => {
    const [traced, plain] = await Promise.all([simulate('--seed', '7'), simulate('--from', '7', '--seeds', '1')])
    assert.equal(traced.history, plain.history)
  })

  for (const side of ['tracker', 'agent']) {
    test(`the promises hold whichever file operation of the ${side} fails, or is followed by a power cut`, async () => {
      const { runs, excused } = await simulate('--sweep', side)
      assert.ok(runs > 150 && excused > 50)
    })
  }

  test('keys, presence and what is kept stay right when a file operation of an eviction fails, or meets a power cut', async () => {
    assert.ok((await simulate('--sweep', 'eviction', '--every', '7')).runs > 40)
  })
})
