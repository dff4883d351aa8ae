import assert from 'node:assert/strict'
import { spawnSync } from 'node:child_process'
import { mkdtempSync, rmdirSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'

/** A test's `skip` option. Where REQUIRE_ALL_TESTS is set, as in CI, a missing requirement is a failure. */
export function skipUnless(met, reason) {
  assert.ok(met || !process.env.REQUIRE_ALL_TESTS, `this test must run, but it ${reason}`)
  return !met && reason
}

/** Mounts a tmpfs of that size. Returns nothing where that is not allowed. */
export function mountSmallDisk(size) {
  const path = mkdtempSync(join(tmpdir(), 'pc-disk-'))
  if (spawnSync('mount', ['-t', 'tmpfs', '-o', `size=${size}`, 'tmpfs', path]).status !== 0) return void rmdirSync(path)
  const unmount = () => {
    spawnSync('umount', ['--lazy', path])
    rmdirSync(path)
  }
  return { path, unmount }
}
