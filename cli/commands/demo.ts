import { formatSeconds, formatSize } from '../../shared/config/quantities.ts'
import { common, defineCommand } from '../base/command.ts'
import { withProgress } from '../base/progress.ts'
import { interruptibly } from '../base/signals.ts'
import { print, printJson, printTable } from '../base/terminal.ts'
import type { DemoResult } from '../demo/demo.ts'

async function printResult({ size, digest, agents, sentByTracker, elapsedMs }: DemoResult): Promise<void> {
  const senders = ['tracker', ...agents.map(({ name }) => name)]
  const rows = agents.map(({ name, from, elapsedMs }) => [
    name,
    ...senders.map((sender) => (sender === name ? '-' : formatSize(from[sender] ?? 0))),
    formatSeconds(elapsedMs),
  ])
  await print('')
  await printTable([['', ...senders.map((name) => `from ${name}`), 'done in'], ...rows], [1, 2, 3, 4, 5, 6])
  const copies = size > 0 ? `${(sentByTracker / size).toFixed(2)} copies` : 'nothing'
  await print(
    '',
    `All ${agents.length} agents had the file after ${formatSeconds(elapsedMs)}, and the tracker sent ${copies}.`,
    `Every copy matches ${digest}.`,
  )
}

export const demo = defineCommand({
  usage: 'demo [file]',
  summary: 'spread a file among four agents on this machine, and show who sent what',
  details: `It starts a tracker and four agents on loopback, in a temporary directory, and cleans up after itself.
Without a file it spreads the node executable.`,
  settings: { json: common.json },
  async run({ json }, [file = process.execPath]) {
    const { runDemo } = await import('../demo/demo.ts')
    const say = (line: string): Promise<void> => (json ? Promise.resolve() : print(line))
    const result = await interruptibly((signal) => withProgress((bars) => runDemo(file, { signal, bars, say })))
    return json ? printJson(result) : printResult(result)
  },
})
