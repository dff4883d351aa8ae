/** The help, the manual and the example configs cover every command and option. */
import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { assertFailure, peercache, root, succeeded } from '../support/cluster.ts'
import { placeFile, scratch } from '../support/data.ts'

test('every command is in the overview, and has help of its own', async () => {
  const overview = succeeded(await peercache(['--help'])).stdout
  const names = [...overview.matchAll(/^ {2}(\w+) \[options\]/gm)].map((match) => match[1])
  for (const name of ['tracker', 'agent', 'get', 'put', 'prefetch', 'ls', 'status', 'where', 'demo'])
    assert.ok(names.includes(name))
  for (const name of names)
    assert.match(succeeded(await peercache([name, '--help'])).stdout, new RegExp(`^Usage: peercache ${name}`))
})

test("every option of each daemon is in its example config and in the manual, and the example's values are good", async (t) => {
  const manual = readFileSync(join(root, 'docs/commands.md'), 'utf8')
  for (const daemon of ['tracker', 'agent']) {
    const example = readFileSync(join(root, `examples/systemd/${daemon}.toml`), 'utf8').replace(/^#(?=[\w-]+ =)/gm, '')
    const options = [...succeeded(await peercache([daemon, '--help'])).stdout.matchAll(/^ {2}--([\w-]+)/gm)].map(
      ([, name]) => name,
    )
    for (const name of options.filter((one) => !['config', 'token-file', 'mount'].includes(one))) {
      assert.match(example, new RegExp(`^${name} =`, 'm'))
      assert.ok(manual.includes(`\`--${name}`), name)
    }
    // The last option is judged after all the others.
    const config = await placeFile(join(await scratch(t), 'config.toml'), example)
    assertFailure(
      await peercache([daemon, '--config', config], {
        env: { PEERCACHE_TOKEN_FILE: 'token', PEERCACHE_LOG_FORMAT: 'xml' },
      }),
      2,
      /PEERCACHE_LOG_FORMAT: "xml" is not one of/,
    )
  }
})
