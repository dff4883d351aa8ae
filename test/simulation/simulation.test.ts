import assert from 'node:assert/strict'
import { describe, test } from 'node:test'
import { launch, root } from '../support/cluster.ts'

/** See bundle.js. */
const program = process.env.TEST_BUNDLED ? ['.bundled/simulation.js'] : ['--import', 'tsx', 'test/simulation/run.ts']

async function simulate(...args) {
  const { code, stdout, stderr } = await launch(process.execPath, [...program, ...args], {
    cwd: root,
    // In CI, the rest gets only the CPU time that other tests leave.
    timeout: part === 'rest' ? 1_500_000 : 600_000,
  }).ended
  assert.equal(code, 0, stdout + stderr)
  return JSON.parse(stdout.trim().split('\n').at(-1))
}

/** `npm test` makes a fifth of the runs, and `npm run test:simulation` the rest. */
const part = process.env.SIMULATED_PART ?? 'sample'
const share = part === 'sample' ? 1 / 5 : 4 / 5
const seeds = Number(process.env.SIMULATED_SEEDS ?? 200)
const simulatePart = (...args) => simulate(...args, '--part', part)

describe(`the simulation (${part})`, { concurrency: 2 }, () => {
  test('the promises hold through crashes, partitions, bad peers, evictions and weeds', async () => {
    const { runs, gets, puts, ranges, trees, checkouts, weeds, excused, ...bytePath } = await simulatePart(
      '--seeds',
      String(seeds),
    )
    assert.ok(Math.abs(runs - seeds * share) < 1)
    assert.ok(
      gets > 15 * runs && Math.min(puts, ranges, trees, weeds, excused) > 2 * runs && checkouts > runs,
      'the runs did real work, and met real faults',
    )
    const { extents, streamedBlocks, forwardedBytes, packedBlobs, streamedFiles } = bytePath
    assert.ok(
      extents > 5 * runs && streamedBlocks > 50 * runs && forwardedBytes > 2000 * runs,
      'chains and extents were used',
    )
    assert.ok(packedBlobs > runs / 4, 'checkouts copied from packs')
    assert.ok(streamedFiles > runs, 'bundles came as streams')
  })

  test("every agent reads a key's latest value through crashes, partitions and full disks", async () => {
    const { runs, gets, puts, excused } = await simulatePart('--scenario', 'build-tools', '--seeds', String(seeds / 4))
    assert.ok(Math.abs(runs - (seeds / 4) * share) < 1)
    assert.ok(Math.min(gets, puts) > 5 * runs && excused > runs, 'the runs did real work, and met real faults')
  })

  test('a ref keeps all of its tree whatever weeds, removals and faults it races with, and nothing once it is gone', async () => {
    const { runs, refSets, refRefusals, refChecks, removals, weeds } = await simulatePart(
      '--scenario',
      'refs',
      '--seeds',
      String(seeds / 4),
    )
    assert.ok(
      Math.min(refSets, refChecks) > 5 * runs && Math.min(refRefusals, removals, weeds) > runs,
      'each side won some races',
    )
  })

  test('a seed replays exactly, whatever has run before it', async () => {
    const seed = part === 'sample' ? 4 : 8
    const [alone, last] = await Promise.all([simulate('--seed', String(seed)), simulate('--seeds', String(seed))])
    assert.equal(alone.history, last.history)
  })

  for (const side of ['tracker', 'agent']) {
    test(`the promises hold whichever file operation of the ${side} fails, or is followed by a power cut`, async () => {
      const { runs, excused } = await simulatePart('--sweep', side)
      assert.ok(runs > 150 * share && excused > 50 * share)
    })
  }

  test('keys, presence and what is kept stay right when a file operation of an eviction fails, or meets a power cut', async () => {
    assert.ok((await simulatePart('--sweep', 'eviction', '--every', '7')).runs > 40 * share)
  })
})
