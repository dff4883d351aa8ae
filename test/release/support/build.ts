/** Builds a commit from git, outside the checkout so that it cannot load the checkout's dependencies. */
import { execFileSync, spawnSync } from 'node:child_process'
import { existsSync, lstatSync, mkdirSync, mkdtempSync, renameSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'

export const checkout = fileURLToPath(new URL('../../..', import.meta.url))

const run = (cwd, command, ...args) => execFileSync(command, args, { cwd, stdio: 'pipe', timeout: 600_000 })

/** The tests run what they find here, so no other user may be able to write it. */
function openCache() {
  const path = join(tmpdir(), `peercache-releases-${process.getuid()}`)
  mkdirSync(path, { recursive: true, mode: 0o700 })
  const stats = lstatSync(path)
  if (stats.isDirectory() && stats.uid === process.getuid() && (stats.mode & 0o022) === 0) return path
  throw new Error(`${path} must be a directory that only this user can write; remove it, or set TMPDIR`)
}

function requireInHistory(commit) {
  if (spawnSync('git', ['cat-file', '-e', `${commit}^{commit}`], { cwd: checkout }).status === 0) return
  throw new Error(
    `the released commit ${commit} is not in the git history of ${checkout}. ` +
      'The release tests need a full clone; in a shallow one, run: git fetch --unshallow',
  )
}

/**
 * Returns the directory of the built package, and builds it only if no earlier run has. A build gets its final name
 * when it is complete, so one that was interrupted is never used.
 */
export function buildCommit(commit) {
  requireInHistory(commit)
  const built = join(openCache(), commit)
  if (existsSync(built)) return built

  const staging = mkdtempSync(`${built}.unfinished-`)
  try {
    const [archive, source] = [join(staging, 'source.tar'), join(staging, 'source')]
    mkdirSync(source)
    run(checkout, 'git', 'archive', '--output', archive, commit)
    run(source, 'tar', '--extract', '--no-same-owner', '--file', archive)
    // The package's `prepare` script builds it.
    run(source, 'npm', 'ci', '--include=dev', '--ignore-scripts=false', '--prefer-offline', '--no-audit', '--no-fund')
    // Its own bundler, for runs with TEST_BUNDLED.
    run(source, process.execPath, 'test/support/bundle.js')
    try {
      renameSync(source, built)
    } catch (error) {
      // Another process may have finished the same build first.
      if (!existsSync(built)) throw error
    }
    return built
  } finally {
    rmSync(staging, { recursive: true, force: true })
  }
}
