import { type ChildProcess, fork } from 'node:child_process'
import { createHash } from 'node:crypto'
import { createReadStream } from 'node:fs'
import { chmod, copyFile, mkdir, mkdtemp, rm, stat } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { basename, join } from 'node:path'
import { PeercacheError, read } from '../../client/index.ts'
import { unlessAborted } from '../../shared/async/waiting.ts'
import { explain } from '../../shared/base/errors.ts'
import { formatSize } from '../../shared/config/quantities.ts'
import type { Bars } from '../base/progress.ts'

export interface DemoResult {
  digest: string
  size: number
  elapsedMs: number
  sentByTracker: number
  /** `from` maps each sender (`tracker`, or another agent's name) to the bytes received from it. */
  agents: { name: string; elapsedMs: number; from: Partial<Record<string, number>> }[]
}

interface DemoContext {
  signal: AbortSignal
  bars: Bars
  say: (line: string) => Promise<void>
}

const agentCount = 4

async function hashStream(chunks: AsyncIterable<Uint8Array>): Promise<string> {
  const hash = createHash('sha256')
  for await (const chunk of chunks) hash.update(chunk)
  return `sha256:${hash.digest('hex')}`
}

/** The demo's daemons. They also stop by themselves if this process is killed. */
class Daemons {
  readonly #running = new Map<ChildProcess, Promise<unknown>>()

  /** Starts a daemon, and resolves with the `key=value` pairs of its ready line. */
  start(...args: string[]): Promise<Partial<Record<string, string>>> {
    // The user's PEERCACHE_ variables describe their real cluster, so the demo's daemons must not inherit them.
    const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith('PEERCACHE_')))
    const main = process.argv[1] as string
    const child = fork(main, [...args, '--listen', '127.0.0.1:0', '--log-level', 'error'], { env, silent: true })
    this.#running.set(child, new Promise((resolve) => child.once('exit', resolve).once('error', resolve)))
    return new Promise((resolve, reject) => {
      let [line, errorOutput] = ['', '']
      child.stderr?.on('data', (text: Buffer) => (errorOutput += text.toString()))
      child.stdout?.on('data', (text: Buffer) => {
        line += text.toString()
        if (line.endsWith('\n'))
          resolve(Object.fromEntries(line.split(/\s/).map((word) => word.split('=') as [string, string])))
      })
      child.once('error', reject).once('close', () => {
        reject(new PeercacheError('failed', `the demo's ${args[0] ?? ''} did not start: ${errorOutput.trim()}`))
      })
    })
  }

  async stop(): Promise<void> {
    for (const child of this.#running.keys()) child.kill()
    await Promise.all(this.#running.values())
  }
}

async function spread(
  file: string,
  home: string,
  daemons: Daemons,
  { signal, bars, say }: DemoContext,
): Promise<DemoResult> {
  const [origin, copy] = [join(home, 'origin'), join(home, 'origin', basename(file))]
  await mkdir(origin)
  await copyFile(file, copy)
  await chmod(copy, 0o444)
  const [digest, { size }] = await Promise.all([hashStream(createReadStream(copy, { signal })), stat(copy)])

  await say(`Starting a tracker and ${agentCount} agents on loopback.`)
  const tracker = await unlessAborted(
    daemons.start('tracker', '--data', join(home, 'tracker'), '--origin', origin),
    signal,
  )
  const access = ['--tracker', tracker.listen ?? '', '--token-file', join(home, 'tracker', 'tokens', 'read.token')]
  const starting = Array.from({ length: agentCount }, async (_, position) => {
    const data = join(home, String(position))
    const { id } = await daemons.start('agent', '--data', data, '--max-size', '1T', ...access)
    return { id, name: `agent ${position + 1}`, socket: join(data, 'agent.sock') }
  })
  const agents = await unlessAborted(Promise.all(starting), signal)

  await say(`All ask at once for ${file} (${formatSize(size)}).`)
  const startMs = performance.now()
  const fetching = agents.map(async ({ name, socket }) => {
    const from: Record<string, number> = {}
    async function* contents(): AsyncGenerator<Uint8Array> {
      const { received, peers } = yield* read(`path:${basename(file)}`, { socket, signal, onProgress: bars(name) })
      from.tracker = received.fromTracker
      for (const { id, bytes } of peers) from[agents.find((agent) => agent.id === id)?.name ?? id] = bytes
    }
    if ((await hashStream(contents())) !== digest)
      throw new PeercacheError('failed', `${name} received bytes that differ from ${file}`)
    return { name, elapsedMs: Math.round(performance.now() - startMs), from }
  })
  const results = await Promise.all(fetching)
  return {
    digest,
    size,
    elapsedMs: Math.max(...results.map(({ elapsedMs }) => elapsedMs)),
    sentByTracker: results.reduce((sum, { from }) => sum + (from.tracker ?? 0), 0),
    agents: results,
  }
}

/** Distributes a file through a real tracker and real agents, then stops them and removes their files. */
export async function runDemo(file: string, context: DemoContext): Promise<DemoResult> {
  const daemons = new Daemons()
  let home: string | undefined
  try {
    if (!(await stat(file)).isFile()) throw new Error('it is not a plain file')
    home = await mkdtemp(join(tmpdir(), 'peercache-'))
    return await spread(file, home, daemons, context)
  } catch (error) {
    throw explain(error, `cannot spread ${file}`)
  } finally {
    await daemons.stop()
    if (home) await rm(home, { recursive: true, force: true })
  }
}
