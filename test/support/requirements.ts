import assert from 'node:assert/strict'
import { execFileSync, spawnSync } from 'node:child_process'
import { existsSync, mkdirSync, mkdtempSync, rmdirSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { basename, join } from 'node:path'
import { fileURLToPath } from 'node:url'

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

/** The options of a test that calls `mountSmallDisk`. It is a function because finding out takes a mount. */
export function needsSmallDisk() {
  const probe = mountSmallDisk('1m')
  probe?.unmount()
  return { skip: skipUnless(probe, 'needs root, to mount a tmpfs') }
}

export const canMountImages = process.getuid() === 0 && spawnSync('losetup', ['--find']).status === 0

/** Makes a file system in a sparse file with that `mkfs` command, and mounts it until the cluster stops. */
export function mountImage(cluster, image, size, mkfs, options = 'loop') {
  const path = cluster.mountPoint(`${basename(image)}.mounted`)
  mkdirSync(path)
  for (const [command, ...args] of [
    ['truncate', '-s', size, image],
    [...mkfs, image],
    ['mount', '-o', options, image, path],
  ])
    execFileSync(command, args, { stdio: 'pipe' })
  return path
}

/** A command's wrapper that makes it another user's, who needs no account. */
export const asUser = (uid, groups = []) => [
  'setpriv',
  `--reuid=${uid}`,
  `--regid=${uid}`,
  groups.length > 0 ? `--groups=${groups}` : '--clear-groups',
]

/** That user must also be able to read this Node and this package. */
export const canSwitchUsers =
  spawnSync('setpriv', [
    ...asUser(60_000).slice(1),
    process.execPath,
    '--check',
    fileURLToPath(new URL('../../build.js', import.meta.url)),
  ]).status === 0

export const canMount =
  canSwitchUsers &&
  existsSync('/dev/fuse') &&
  spawnSync('unshare', ['--mount', 'fusermount3', '--version']).status === 0

export const has = (command) => spawnSync('sh', ['-c', `command -v ${command}`]).status === 0
