/** The built packages under test. Each is reached only through what its package.json makes public. */
import { readFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { describe } from 'node:test'
import { pathToFileURL } from 'node:url'
import { launch, succeeded } from '../../support/cluster.ts'
import { buildCommit, checkout } from './build.ts'
import { releasedCommits } from './releases.ts'

/** It only turns a hang into a failure. */
const hangMs = 120_000

/** `name` is "old" or "new", for the names of tests. */
async function openVersion(name, directory) {
  const manifestPath = join(directory, 'package.json')
  const manifest = JSON.parse(readFileSync(manifestPath, 'utf8'))
  // The suite starts hundreds of processes, and a bundle of the build starts sooner. See test/support/bundle.js.
  const program = join(directory, process.env.TEST_BUNDLED ? '.bundled/peercache.cjs' : manifest.bin.peercache)
  const library = await import(pathToFileURL(createRequire(manifestPath).resolve('peercache')).href)
  const run = (args, options) => launch(process.execPath, [program, ...args], { timeout: hangMs, ...options }).ended
  /** Runs a command that must succeed, and gives what it prints with `--json`. */
  const json = async ([command, ...args], options) =>
    JSON.parse(succeeded(await run([command, '--json', ...args], options)).stdout)
  return { name, directory, manifest, program, library, run, json }
}

export const current = await openVersion('new', checkout)

const releases = await Promise.all(
  releasedCommits.map(async (commit) => ({ commit, ...(await openVersion('old', buildCommit(commit))) })),
)

/** Defines the same tests for each release. `define` gets that release's version. */
export function forEachRelease(define) {
  for (const release of releases) describe(`with release ${release.commit.slice(0, 7)}`, () => define(release))
}
