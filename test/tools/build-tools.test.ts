/** Real build tools, each set up by its file in examples/. */
import assert from 'node:assert/strict'
import { existsSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { after, before, describe, test } from 'node:test'
import { Cluster, launch, root, until } from '../support/cluster.ts'
import { KiB, placeFile, seededBytes } from '../support/data.ts'
import { metric, statusOf } from '../support/http.ts'
import { has, skipUnless } from '../support/requirements.ts'
import { makeTree } from '../support/trees.ts'

const modules = join(root, 'test/tools/node_modules')
let cluster, first, second, cutOff

before(async () => {
  cluster = await Cluster.start(undefined, { args: ['--max-size', '8M'] })
  // The second keeps nothing, so that what it gives is what the store has. The third's tracker has stopped.
  const stopped = await Cluster.start()
  cluster.closers.push(() => stopped.stop())
  ;[[first], [second], [cutOff]] = await Promise.all([
    cluster.addAgents(1, { args: ['--http', '0'] }),
    cluster.addAgents(1, { args: ['--http', '0', '--max-size', '0'] }),
    stopped.addAgents(1, { args: ['--http', '0'] }),
  ])
  await stopped.tracker.stop()
})
after(() => cluster.stop())

const example = (name, { url }) =>
  readFileSync(join(root, 'examples/build-tools', name), 'utf8').replaceAll('http://127.0.0.1:7421', url)

let places = 0
/** A clean directory with those files, and a clean home. It resolves with the way to run a script there. */
function workspace(files, env = {}) {
  const home = makeTree(cluster.path(`home${places++}`), {})
  const cwd = makeTree(join(home, 'work'), files)
  const quiet = {
    TURBO_TELEMETRY_DISABLED: '1',
    TURBO_NO_UPDATE_NOTIFIER: '1',
    NX_DAEMON: 'false',
    NX_NO_CLOUD: 'true',
    NX_ISOLATE_PLUGINS: 'false',
    npm_config_update_notifier: 'false',
  }
  const noProxy = Object.fromEntries(
    Object.keys(process.env)
      .filter((name) => /_proxy$/i.test(name))
      .map((name) => [name, undefined]),
  )
  const options = {
    cwd,
    env: {
      ...quiet,
      ...noProxy,
      HOME: home,
      XDG_CACHE_HOME: home,
      CI: 'true',
      NO_COLOR: '1',
      PATH: `${modules}/.bin:${process.env.PATH}`,
      ...env,
    },
    timeout: 300_000,
  }
  return async (script) => {
    const { code, stdout, stderr } = await launch('sh', ['-ec', script], options).ended
    assert.equal(code, 0, stdout + stderr)
    return stdout + stderr
  }
}

/** Each build makes an output that no other build would, so an equal one can only have come from the cache. */
function shares(name, needs, build) {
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
  shares('ccache', [has('ccache') && has('cc'), 'needs ccache and a C compiler'], async (agent) => {
    // Its own limits are for a quiet machine.
    const settings = example('ccache.conf', agent).replace(/ccache$/m, '$&|connect-timeout=10000')
    const run = workspace(
      { 'ccache.conf': settings, 'main.c': 'int main(void) { return 42; }\n' },
      { CCACHE_CONFIGPATH: 'ccache.conf' },
    )
    const stats = await run('ccache cc -c main.c; ccache --print-stats')
    return { hit: /^(direct|preprocessed)_cache_hit\t1/m.test(stats), output: await run('sha256sum main.o') }
  })

  shares('Gradle', [has('gradle'), 'needs gradle'], async (agent) => {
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

  shares('Turborepo', needsNpm('turbo'), async (agent) => {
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

  shares('Nx', needsNpm('nx'), async (agent) => {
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
})

describe('Bazel', { skip: skipUnless(has('bazel'), 'needs bazel-bootstrap and bazel-bootstrap-data') }, () => {
  const rules = `def _step(ctx):
    out = ctx.actions.declare_directory(ctx.label.name)
    inputs = " ".join([file.path for file in ctx.files.srcs])
    script = "(head -c 100000 /dev/urandom; find -L %s /dev/null -type f -exec cat {} +) > %s/out" % (inputs, out.path)
    ctx.actions.run_shell(inputs = ctx.files.srcs, outputs = [out], command = script, use_default_shell_env = True)
    return DefaultInfo(files = depset([out]))
step = rule(_step, attrs = {"srcs": attr.label_list(allow_files = True)})
`
  const build = `load(":rules.bzl", "step")
platform(name = "here")
step(name = "first")
step(name = "second", srcs = [":first"])
step(name = "later", srcs = [":first", "edited"])
`
  let run
  // One server does for all, since starting one takes longer than the builds. \`clean\` leaves it no output and no action cache.
  const bazel = async (agent, args) => {
    makeTree(cluster.path('bazel'), { rc: example('bazelrc', agent) })
    const startUp = `--bazelrc=${cluster.path('bazel/rc')} --output_user_root=${cluster.path('bazel/root')} --max_idle_secs=120 --host_jvm_args=-XX:TieredStopAtLevel=1`
    return run(
      `bazel ${startUp} ${args}${args.startsWith('build') ? ' --host_platform=//:here --platforms=//:here --spawn_strategy=local' : ''}`,
    )
  }
  const sumOf = (target) => run(`sha256sum < bazel-bin/${target}/out`)
  before(() => void (run = workspace({ WORKSPACE: '', 'rules.bzl': rules, BUILD: build, edited: '' })))
  after(() => bazel(first, 'shutdown'))

  test('it builds through one agent, hits through another, and still builds with the tracker stopped', async () => {
    assert.match(await bazel(first, 'build :second'), /2 local/)
    const built = await sumOf('second')
    await bazel(first, 'clean')
    assert.match(await bazel(second, 'build :second'), /2 remote cache hit/)
    assert.equal(await sumOf('second'), built)
    await bazel(first, 'clean')
    assert.match(await bazel(cutOff, 'build :second'), /2 local/)
  })

  test('with --remote_download_minimal it still gets the outputs of its hits once the tracker has stopped', async (t) => {
    const own = await Cluster.start(t)
    const [producer, consumer] = await own.addAgents(2, { args: ['--http', '0'] })
    await bazel(producer, 'clean')
    await bazel(producer, 'build :first')
    for (const { digest } of await producer.list())
      await until('it is listed', async () => (await own.holders(digest)).length > 0)
    await bazel(consumer, 'clean')
    assert.match(await bazel(consumer, 'build :first --remote_download_minimal'), /1 remote cache hit/)
    await own.tracker.stop('SIGKILL')
    await bazel(consumer, 'build :second --remote_download_minimal')
    assert.equal((await consumer.status()).received.fromPeers, 100_000)
  })

  test('with --remote_download_minimal it never meets a hit whose outputs are gone, while the store evicts', async () => {
    let fillers = 0
    const fill = async (count) => {
      for (const end = fillers + count; fillers < end; fillers++)
        assert.equal(
          await statusOf('PUT', `${first.url}/kv/filler/${fillers}`, { body: seededBytes(200 * KiB, fillers) }),
          200,
        )
    }
    const outcomes = []
    await bazel(second, 'clean')
    await bazel(second, 'build :first')
    // The store holds about 34 of those. So the first round finds the output old, and the second finds it gone.
    for (const pressure of [24, 60]) {
      await fill(pressure)
      await bazel(second, 'clean')
      const log = await bazel(second, 'build :first --remote_download_minimal')
      outcomes.push(/1 remote cache hit/.test(log))
      await fill(20)
      await run(`echo ${pressure} > edited`)
      await Promise.all([bazel(second, 'build :later --remote_download_minimal'), fill(4)])
      assert.equal(Number(await run('wc -c < bazel-bin/later/out')), 200_000 + `${pressure}\n`.length)
    }
    assert.deepEqual(outcomes, [true, false])
  })
})
