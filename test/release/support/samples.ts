/** Content for the tests to publish. */
import assert from 'node:assert/strict'
import { statSync } from 'node:fs'
import { join } from 'node:path'
import { compressible, KiB, MiB, seededBytes } from '../../support/data.ts'
import { fileOf, message } from '../../support/remote-api.ts'
import { diffTrees, madeFiles, makeTree } from '../../support/trees.ts'

/** Many blocks, of which some compress and some do not. Different seeds share no block. */
export const largeBlob = (seed) => Buffer.concat([seededBytes(4 * MiB, seed), compressible(2 * MiB, `text ${seed}`)])

/** The command of a sample tree. It prints "hello" and its arguments, and exits with 7. */
export const treeCommand = ['./bin/greet']

/** Writes a directory of about 4 MiB with every kind of entry, and returns its path. */
export function sampleTree(path, seed) {
  return makeTree(path, {
    ...Object.fromEntries(madeFiles(30, 2 * MiB, seed)),
    'bin/greet': ['#!/bin/sh\necho hello "$@"\nexit 7\n', 0o755],
    'large.bin': seededBytes(2 * MiB, `large ${seed}`),
    'text é.txt': compressible(100 * KiB, `tree text ${seed}`),
    'empty file': '',
    'empty directory': null,
    link: { link: 'bin/greet' },
  })
}

export function assertSampleTree(path, source) {
  diffTrees(path, source)
  const isExecutable = (name) => (statSync(join(path, name)).mode & 0o100) !== 0
  assert.deepEqual([isExecutable('bin/greet'), isExecutable('large.bin')], [true, false])
}

/** Bazel's ActionResult message, with one output file. */
export const actionResultFor = (output) => message([2, fileOf(output)])
