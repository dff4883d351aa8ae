import assert from 'node:assert/strict'
import { test } from 'node:test'
import { ESLint } from 'eslint'
import typescript from 'typescript-eslint'
import { root } from '../support/cluster.ts'

test('the linter lets imports run one way only', async () => {
  const eslint = new ESLint({ cwd: root, overrideConfig: typescript.configs.disableTypeChecked })
  const forbids = async (filePath, code) => {
    const [{ messages }] = await eslint.lintText(code, { filePath })
    return messages.some(({ ruleId }) => ruleId?.startsWith('no-restricted-'))
  }
  const cases = [
    ['agent/fetch/x.ts', '../../shared/ids.ts', false],
    ['cli/x.ts', '../tracker/tracker.ts', false],
    ['agent/fetch/x.ts', '../../tracker/holders.ts', true],
    ['tracker/x.ts', '../client/index.ts', true],
    ['shared/x.ts', '../agent/agent.ts', true],
    ['client/x.ts', '../cli/main.ts', true],
    ['client/x.ts', '../shared/rpc/connection.ts', true],
    ['client/x.ts', 'level', true],
  ]
  for (const [file, target, forbidden] of cases) {
    for (const code of [`import '${target}'`, `await import('${target}')`])
      assert.equal(await forbids(file, code), forbidden, `${file}: ${code}`)
  }
})
