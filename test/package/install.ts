/** Installs the package as users do. npm fetches its dependencies, so this is not part of `npm test`. */
import assert from 'node:assert/strict'
import { cp, readdir, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { test } from 'node:test'
import { Cluster, launch, root, succeeded } from '../support/cluster.ts'
import { idOf, MiB, placeFile, scratch, seededBytes } from '../support/data.ts'

const run = async (cwd, command, ...args) =>
  succeeded(await launch(command, args, { cwd, timeout: 300_000 }).ended).stdout

async function installAndRunDemo(t, specifier) {
  const home = await scratch(t)
  await writeFile(join(home, 'package.json'), '{ "type": "module" }')
  await run(home, 'npm', 'install', '--prefer-offline', specifier)
  const bytes = seededBytes(8 * MiB)
  const output = await run(
    home,
    join(home, 'node_modules/.bin/peercache'),
    'demo',
    await placeFile(join(home, 'file'), bytes),
  )
  assert.match(output, new RegExp(`^Every copy matches ${idOf(bytes)}`, 'm'))
  return home
}

test('the package from npm pack runs the demo, and its library runs the example and type-checks', async (t) => {
  const packed = await scratch(t)
  await run(root, 'npm', 'pack', '--pack-destination', packed)
  const home = await installAndRunDemo(t, join(packed, (await readdir(packed))[0]))

  const [{ socket }] = await (await Cluster.start(t)).addAgents(1)
  const example = join(home, 'node_modules/peercache/examples/library.js')
  const { stdout } = succeeded(
    await launch(process.execPath, [example], { cwd: home, env: { PEERCACHE_SOCKET: socket } }).ended,
  )
  assert.match(stdout, /^hello, farm$/m)

  await writeFile(
    join(home, 'typed.ts'),
    "import { get, PeercacheError } from 'peercache'\nexport const size: Promise<number> = get('a', 'b').then(({ size }) => size)\nexport const error = new PeercacheError('failed', '')",
  )
  await cp(join(home, 'typed.ts'), join(home, 'typed.cts'))
  const types = ['--types', 'node', '--typeRoots', join(root, 'node_modules/@types')]
  const compile = (...args) =>
    run(home, join(root, 'node_modules/.bin/tsc'), '--strict', '--target', 'es2020', ...types, ...args)
  await Promise.all([
    compile('--noEmit', '--module', 'nodenext', 'typed.ts'),
    compile('--noEmit', '--module', 'node16', 'typed.ts', 'typed.cts'),
    compile(
      '--noEmit',
      '--module',
      'commonjs',
      '--moduleResolution',
      'node10',
      '--ignoreDeprecations',
      '6.0',
      'typed.ts',
    ),
  ])
  assert.equal(
    await run(home, process.execPath, '--input-type=commonjs', '-p', "typeof require('peercache').get"),
    'function\n',
  )
})

test('the package installed from a git URL runs the demo', async (t) => {
  const repository = await scratch(t)
  const files = await run(root, 'git', 'ls-files', '-z', '--cached', '--others', '--exclude-standard')
  for (const file of files.split('\0').filter(Boolean)) await cp(join(root, file), join(repository, file))
  await run(repository, 'git', 'init', '--quiet')
  await run(repository, 'git', 'add', '.')
  await run(
    repository,
    'git',
    '-c',
    'user.name=test',
    '-c',
    'user.email=test@example.invalid',
    'commit',
    '--quiet',
    '-m',
    'All',
  )
  await installAndRunDemo(t, `git+file://${repository}`)
})
