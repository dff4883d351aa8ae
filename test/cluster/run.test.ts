import assert from 'node:assert/strict'
import { once } from 'node:events'
import * as fs from 'node:fs'
import { test } from 'node:test'
import * as client from '../../client/index.ts'
import { assertFailure, launch, launchPeercache, main, succeeded, until } from '../support/cluster.ts'
import { placeFile } from '../support/data.ts'
import { has, skipUnless } from '../support/requirements.ts'
import { agent, archive, fresh, needsRoot, publisher, putManifest } from '../support/tree-farm.ts'
import { entryFor, makeTree } from '../support/trees.ts'

const script =
  '#!/bin/sh\nmkdir -p made/deep; chmod 0 made/deep made\ntrap "exit 42" USR1\necho "$PWD $* $(cat ../data)"\n[ "$1" = wait ] || exit 7\nwhile :; do sleep 0.05; done\n'
async function start(...args) {
  const { id } = await archive({ 'bin/script': [script, 0o755], data: 'data' }, { command: ['script'], cwd: 'bin' })
  const TMPDIR = makeTree(fresh(), {})
  const running = launchPeercache(['run', id, '--socket', agent.socket, '--', ...args], { env: { TMPDIR } })
  await once(running.child.stdout, 'data')
  return { ...running, left: () => fs.readdirSync(TMPDIR) }
}

test("the command runs in the tree with the arguments added, and its exit code is run's", async () => {
  const { ended, left } = await start('--flag', 'two words')
  const { code, stdout } = await ended
  assert.match(stdout, /\/tree\/bin --flag two words data\n$/)
  assert.deepEqual([code, left()], [7, []])
})

test('signals are passed on, and not even SIGKILL leaves the checkout or the command behind', async () => {
  for (const [name, outcome] of [
    ['SIGUSR1', [42, null]],
    ['SIGTERM', [null, 'SIGTERM']],
    ['SIGKILL', [null, 'SIGKILL']],
  ]) {
    const { child, ended, left } = await start('wait')
    child.kill(name)
    // The command holds the pipes open for as long as it lives.
    const { code, signal } = await ended
    assert.deepEqual([code, signal], outcome)
    if (name === 'SIGKILL') await until('the checkout is gone', () => left().length === 0)
    assert.deepEqual(left(), [])
  }
})

test('a tree with no command runs the arguments, and says so if there are none', async () => {
  const { id } = await archive({ file: 'text' })
  assert.deepEqual(await client.run(id, { socket: agent.socket, args: ['grep', '-q', 'text', 'file'] }), {
    exitCode: 0,
    signal: null,
  })
  assertFailure(await agent.run(['run', id]), 2, /has no command; give one after --/)
  await assert.rejects(
    client.run(id, { socket: agent.socket, args: ['./absent'] }),
    /cannot run "\.\/absent": no such file/,
  )
})

test('run does not delete through what its command has left mounted', needsRoot, async () => {
  const [{ id }, kept, TMPDIR] = [await archive({}), makeTree(fresh(), { file: 'kept' }), makeTree(fresh(), {})]
  const args = [
    'run',
    '--socket',
    agent.socket,
    id,
    '--',
    'sh',
    '-c',
    `mkdir 'a place'; mount --bind ${kept} 'a place'`,
  ]
  succeeded(await launchPeercache(args, { wrap: ['unshare', '--mount'], env: { TMPDIR } }).ended)
  assert.deepEqual([fs.readdirSync(kept), fs.readdirSync(TMPDIR)], [['file'], []])
})

test("without a terminal, run's signals reach all that its command has started", needsRoot, async () => {
  const args = [
    'run',
    '--socket',
    agent.socket,
    (await archive({})).id,
    '--',
    'sh',
    '-c',
    'sleep 1000 & echo started; wait',
  ]
  const { child, ended } = launchPeercache(args, { detached: true })
  await once(child.stdout, 'data')
  child.kill()
  // Its output stays open for as long as `sleep` lives.
  assert.equal((await ended).signal, 'SIGTERM')
})

test(
  'Ctrl-C at a terminal reaches the command once',
  { skip: skipUnless(has('script'), 'needs script, for a terminal') },
  async () => {
    // A signal that run passes on comes after any second SIGINT would have.
    const command = `let count = 0
    process.on('SIGINT', () => (count++, process.kill(process.ppid, 'SIGUSR2')))
    process.on('SIGUSR2', () => setTimeout(() => process.exit(40 + count), 100))
    setInterval(() => {}, 1000); console.log('started')`
    const { id } = await archive({}, { command: [process.execPath, '-e', command] })
    const line = `exec '${process.execPath}' '${main}' run --socket '${agent.socket}' ${id}`
    const { child, output, ended } = launch('script', ['-qec', line, '/dev/null'], { input: null, timeout: 120_000 })
    await until('it has started', () => Buffer.concat(output.stdout).includes('started'))
    child.stdin.write('\x03')
    assert.equal((await ended).code, 41)
  },
)

test(
  'a run that is killed in the instant that its command starts takes the command with it',
  { skip: process.platform !== 'linux' && 'needs /proc' },
  async () => {
    const preload = await placeFile(
      `${fresh()}.cjs`,
      `const processes = require('child_process'), { spawn } = processes
    processes.spawn = (name, ...rest) => {
      const child = spawn(name, ...rest)
      return name === 'sh' ? process.kill(process.pid, 'SIGKILL') : child
    }`,
    )
    const { id } = await archive({}, { command: ['sh', '-c', 'sleep 100; echo outlived'] })
    const { signal, stdout } = await agent.run(['run', id], { env: { NODE_OPTIONS: `--require ${preload}` } })
    assert.deepEqual([signal, stdout], ['SIGKILL', ''])
  },
)

test("Isolate's variables are substituted, and output is kept in --out or else said to be deleted", async () => {
  const command = ['tool${EXECUTABLE_SUFFIX}', '--output=${ISOLATED_OUTDIR}/result']
  const { id } = await archive({ tool: ['#!/bin/sh\necho "$2" > "${1#*=}"\n', 0o755] }, { command })
  const cwd = makeTree(fresh(), {})
  const run = (...args) =>
    launchPeercache(['run', id, '--socket', agent.socket, ...args, '--', '${ISOLATED_OUTDIR}'], { cwd }).ended
  assert.equal(succeeded(await run('--out', 'new/$&')).stderr, '')
  assert.equal(fs.readFileSync(`${cwd}/new/$&/result`, 'utf8'), `${cwd}/new/$&\n`)
  assert.match(succeeded(await run()).stderr, /was deleted; give --out/)
})

test('a .py file is given to Python, unless it can run by itself', async () => {
  const bin = makeTree(fresh(), { python3: ['#!/bin/sh\necho "python3 ${1##*/} $2"\n', 0o755] })
  const { id } = await archive({
    'plain.py': 'print()',
    'old.py': ['#!/usr/bin/env python\n', 0o755],
    'own.py': ['#!/bin/sh\necho "itself $1"\n', 0o755],
  })
  const run = async (...args) => succeeded(await agent.run(['run', id, ...args], { env: { PATH: bin } })).stdout
  assert.deepEqual(
    await Promise.all([run('plain.py', 'a'), run('./old.py', 'b'), run('own.py', 'c'), run('python', 'plain.py', 'd')]),
    ['python3 plain.py a\n', 'python3 old.py b\n', 'itself c\n', 'python3 plain.py d\n'],
  )
})

test('a manifest from Windows runs: its paths have backslashes, and its files no mode', async () => {
  const tool = '#!/bin/sh\ncat ../data/text\n'
  for (const text of [tool, 'from Windows']) await publisher.put(Buffer.from(text), { algo: 'sha-1' })
  const files = { 'out\\tool': entryFor(tool, {}, 'sha1'), 'data\\text': entryFor('from Windows', {}, 'sha1') }
  const { digest } = await putManifest({
    algo: 'sha-1',
    command: ['..\\out\\tool'],
    files,
    relative_cwd: 'out',
    version: '1.6',
  })
  assert.equal(succeeded(await agent.run(['run', digest])).stdout, 'from Windows')
})
