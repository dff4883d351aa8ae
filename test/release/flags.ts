/** The commands and flags, as each version's `--help` lists them. */
import { test } from 'node:test'
import { flagsByCommand } from './support/help.ts'
import { assertNothingLost } from './support/surface.ts'
import { forEachRelease } from './support/versions.ts'

async function describeFlags(version) {
  const commands = [...(await flagsByCommand(version))]
  return commands.flatMap(([command, flags]) => [command, ...flags.map((flag) => `${command} ${flag}`)])
}

forEachRelease((old) => {
  test('every command and flag in the old --help still exists', () =>
    assertNothingLost(old, describeFlags, 'get -o <value>'))
})
