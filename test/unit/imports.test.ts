import assert from 'node:assert/strict'
import { test } from 'node:test'
import { ESLint } from 'eslint'
import typescript from 'typescript-eslint'
import { root } from '../support/cluster.ts'

test('the linter lets imports run one way only', async () => {
  const eslint = new ESLint({ cwd: root, overrideConfig: typescript.configs.disableTypeChecked })
  const forbids = async (filePath, code) => {
    const [{ messages }] = await eslint.lintText(code, { filePath })
    return messages.some(({ ruleId }) => ruleId === 'local/import-direction')
  }
  const cases = [
    ['agent/swarm/x.ts', '../../shared/model/ids.ts', false],
    ['cli/x.ts', '../tracker/tracker.ts', false],
    ['agent/swarm/x.ts', '../../tracker/swarm/holders.ts', true],
    ['tracker/x.ts', '../client/index.ts', true],
    ['shared/base/x.ts', '../../agent/agent.ts', true],
    ['client/x.ts', '../cli/main.ts', true],
    ['cli/x.ts', '../test/support/data.ts', true],
    ['client/x.ts', '../shared/rpc/connection.ts', true],
    ['client/x.ts', 'level', true],
    // Folders never import each other.
    ['agent/swarm/x.ts', '../cache/cache.ts', false],
    ['agent/cache/x.ts', '../swarm/download.ts', true],
    ['tracker/store/x.ts', '../tracker.ts', true],
    ['agent/unlisted/x.ts', '../cache/cache.ts', true],
    // Front ends use only the core.
    ['agent/frontends/http/x.ts', '../../store/blob-store.ts', false],
    ['agent/frontends/http/x.ts', '../../cache/cache.ts', true],
    ['agent/frontends/fuse/x.ts', '../../swarm/scheduler.ts', true],
    ['agent/frontends/socket/x.ts', '../../tracker-client/sessions.ts', true],
    ['agent/frontends/http/x.ts', '../socket/operations.ts', true],
    // The daemons use their seams.
    ['agent/cache/x.ts', 'node:fs/promises', true],
    ['tracker/store/x.ts', '../../shared/io/node-disk.ts', true],
    ['agent/x.ts', '../shared/rpc/libp2p-network.ts', true],
    ['tracker/catalog/x.ts', '../origins/directory/files.ts', true],
  ]
  for (const [file, target, forbidden] of cases) {
    for (const code of [`import '${target}'`, `await import('${target}')`, `export * from '${target}'`])
      assert.equal(await forbids(file, code), forbidden, `${file}: ${code}`)
  }
})
