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
    "import { get } from 'peercache'\nexport const size: number = (await get('a', 'b')).size",
  )
  const types = ['--types', 'node', '--typeRoots', join(root, 'node_modules/@types')]
  await run(
    home,
    join(root, 'node_modules/.bin/tsc'),
    '--noEmit',
    '--strict',
    '--module',
    'nodenext',
    ...types,
    'typed.ts',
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
