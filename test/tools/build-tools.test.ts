/** Real build tools other than Bazel, each set up by its file in examples/. */
import assert from 'node:assert/strict'
import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { after, before, describe, test } from 'node:test'
import { Cluster } from '../support/cluster.ts'
import { placeFile } from '../support/data.ts'
import { addGrpcAgents } from '../support/grpc.ts'
import { metric } from '../support/http.ts'
import { has, skipUnless } from '../support/requirements.ts'
import { example, makeWorkspace, modules, startToolCluster } from '../support/tool-workspace.ts'

let cluster, first, second, cutOff

before(async () => ({ cluster, first, second, cutOff } = await startToolCluster('32M')))
after(() => cluster.stop())

const workspace = (files, env) => makeWorkspace(cluster, files, env)

/** Each build makes an output that no other build would, so an equal one can only have come from the cache. */
function testCacheSharing(name, needs, build) {
  test(
    `${name} builds through one agent, hits through another, and still builds with the tracker stopped`,
    { skip: skipUnless(...needs) },
    async () => {
      const built = await build(first)
      const [hit, alone] = [await build(second), await build(cutOff)]
      assert.deepEqual([built.hit, hit.hit, alone.hit], [false, true, false], JSON.stringify([built, hit, alone]))
      assert.equal(hit.output, built.output)
      assert.ok(alone.output.length > 0)
    },
  )
}

const unique = 'head -c 16 /dev/urandom | od -An -tx1'
const needsNpm = (name) => [existsSync(join(modules, name)), 'needs: npm ci --prefix test/tools']

describe('build tools', { concurrency: 2 }, () => {
  testCacheSharing('ccache', [has('ccache') && has('cc'), 'needs ccache and a C compiler'], async (agent) => {
    // Its own limits are for a quiet machine.
    const settings = example('ccache.conf', agent).replace(/ccache$/m, '$&|connect-timeout=10000')
    const run = workspace(
      { 'ccache.conf': settings, 'main.c': 'int main(void) { return 42; }\n' },
      { CCACHE_CONFIGPATH: 'ccache.conf' },
    )
    const stats = await run('ccache cc -c main.c; ccache --print-stats')
    return { hit: /^(direct|preprocessed)_cache_hit\t1/m.test(stats), output: await run('sha256sum main.o') }
  })

  testCacheSharing('Gradle', [has('gradle'), 'needs gradle'], async (agent) => {
    const task = `task make {\n  outputs.file('out.txt').withPropertyName('out')\n  outputs.cacheIf { true }\n  doLast { file('out.txt').text = UUID.randomUUID() }\n}\n`
    const run = workspace(
      {
        'settings.gradle': `${example('settings.gradle', agent)}buildCache.local.enabled = false\n`,
        'build.gradle': task,
      },
      { GRADLE_OPTS: '-XX:TieredStopAtLevel=1 -XX:+UseSerialGC' },
    )
    const log = await run(
      `gradle --no-daemon --console=plain --gradle-user-home ${cluster.path('gradle')} --build-cache make`,
    )
    return { hit: log.includes(':make FROM-CACHE'), output: await run('cat out.txt') }
  })

  const turboWorkspace = (name) =>
    workspace(
      {
        'package.json': JSON.stringify({
          name,
          packageManager: 'npm@10.0.0',
          scripts: { build: `mkdir dist; ${unique} > dist/out` },
        }),
        'package-lock.json': '{"lockfileVersion":3,"packages":{}}',
        'turbo.json': JSON.stringify({
          tasks: { build: { inputs: ['package.json'], outputs: ['dist/**'] } },
          remoteCache: { signature: true },
        }),
      },
      { TURBO_REMOTE_CACHE_SIGNATURE_KEY: 'a key that is at least thirty-two bytes long' },
    )

  testCacheSharing('Turborepo', needsNpm('turbo'), async (agent) => {
    const run = turboWorkspace('app')
    const log = await run(`${example('turborepo.sh', agent)}turbo run build --no-daemon`)
    return { hit: log.includes('cache hit'), output: await run('cat dist/out') }
  })

  test(
    'Turborepo sends its password after a preflight, and goes on reading after a refused write',
    { skip: skipUnless(...needsNpm('turbo')) },
    async () => {
      const args = ['--http', '0', '--http-password-file', await placeFile(cluster.path('password'), 'secret')]
      const [reader] = await cluster.addAgents(1, { args, token: cluster.token('read') })
      const build = (agent) =>
        turboWorkspace('preflight')(
          `${example('turborepo.sh', agent)}TURBO_TOKEN=secret turbo run build --no-daemon --preflight`,
        )
      assert.match(await build(reader), /rejected an upload with 403.*reads remain enabled/)
      await build(first)
      assert.match(await build(reader), /cache hit/)
    },
  )

  test(
    'Gradle goes on using the cache after a value for which the store has no room',
    { skip: skipUnless(has('gradle'), 'needs gradle') },
    async () => {
      const task = (name, bytes) =>
        `task ${name} {\n  outputs.file('${name}').withPropertyName('out')\n  outputs.cacheIf { true }\n  doLast { def bytes = new byte[${bytes}]; new Random().nextBytes(bytes); file('${name}').bytes = bytes }\n}\n`
      const [agent] = await cluster.addAgents(1, { args: ['--http', '0'] })
      const run = workspace(
        {
          'settings.gradle': `${example('settings.gradle', agent)}buildCache.local.enabled = false\n`,
          'build.gradle': task('huge', 9_000_000) + task('small', 10),
        },
        { GRADLE_OPTS: '-XX:TieredStopAtLevel=1 -XX:+UseSerialGC' },
      )
      await run(`gradle --no-daemon --gradle-user-home ${cluster.path('gradle2')} --build-cache huge small`)
      const puts = (code) => metric(agent, `tool_requests_total{tool="kv",method="PUT",code="${code}"}`)
      assert.deepEqual([await puts(202), await puts(200)], [1, 1])
    },
  )

  testCacheSharing('Nx', needsNpm('nx'), async (agent) => {
    const run = workspace({
      'package.json': '{"name":"workspace"}',
      'nx.json': '{"analytics":false}',
      '.gitignore': 'dist\n.nx\nnode_modules\n',
      node_modules: { link: modules },
      'app/project.json': JSON.stringify({
        name: 'app',
        targets: {
          build: { command: `mkdir -p dist; ${unique} > dist/out`, cache: true, outputs: ['{workspaceRoot}/dist'] },
        },
      }),
    })
    const log = await run(`${example('nx.sh', agent)}nx run app:build`)
    return { hit: log.includes('[remote cache]'), output: await run('cat dist/out') }
  })

  const needsMoon = [
    existsSync(join(modules, '@moonrepo/cli')) && has('git'),
    'needs git, and: npm ci --prefix test/tools',
  ]
  /** Its task has a file for a batch and one for ByteStream, and both compress. */
  async function moon(agent) {
    const script = `mkdir -p dist; ${unique} > dist/small; head -c 1500000 /dev/urandom | od -An -tx1 > dist/large`
    const run = workspace(
      {
        '.moon/workspace.yml': `${example('moon.yml', first)}projects: ['app']\ntelemetry: false\n`,
        '.gitignore': '.moon/cache\ndist\n',
        'app/moon.yml': JSON.stringify({ tasks: { build: { script, inputs: ['moon.yml'], outputs: ['dist'] } } }),
      },
      // The file is an input of every task, so only the variable differs. The shared cache has moon's compiled plugins.
      { MOON_REMOTE_HOST: `grpc://${agent.grpc}`, PROTO_OFFLINE: '1', XDG_CACHE_HOME: cluster.path('moon') },
    )
    const log = await run(
      'git init -qb master; git add .; git -c user.name=test -c user.email=test@localhost commit -qm all; moon run app:build',
    )
    return { hit: log.includes('cached from remote'), output: await run('sha256sum app/dist/*') }
  }

  testCacheSharing('moon', needsMoon, moon)

  test('moon still builds with a read token', { skip: skipUnless(...needsMoon) }, async (t) => {
    const own = await Cluster.start(t)
    const [reader] = await addGrpcAgents(own, 1, { token: own.token('read') })
    assert.equal((await moon(reader)).hit, false)
    assert.ok((await metric(reader, 'grpc_calls_total{method="BatchUpdateBlobs",code="PERMISSION_DENIED"}')) > 0)
  })
})
