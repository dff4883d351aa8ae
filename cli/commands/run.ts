import type { Ran } from '../../client/index.ts'
import { deferred } from '../../shared/async/waiting.ts'
import { printable } from '../../shared/base/text.ts'
import { common, defineCommand } from '../base/command.ts'
import { withProgress } from '../base/progress.ts'
import { parsePath } from '../base/settings.ts'
import { exitLikeChild, forwardingSignals } from '../base/signals.ts'

export const run = defineCommand({
  usage: 'run <id> [args...]',
  summary: "run a tree's command in a temporary checkout",
  details: `Arguments after -- are added to the tree's command, or are the command if it has none. Signals are passed on, and
the exit code is the command's. The checkout is made in TMPDIR, and is removed whatever happens.

Example:
  peercache run "$(cat tree.id)" -- --shard 3/8`,
  settings: {
    out: {
      flags: '--out <dir>',
      help: 'what ${ISOLATED_OUTDIR} stands for in the command (default: a temporary directory)',
      parse: parsePath,
      isPath: true,
    },
    link: common.link,
    socket: common.socket,
    timeoutMs: common.timeoutMs,
  },
  async run(options, [id = '', ...args]) {
    const client = await import('../../client/tree/run.ts')
    if (Object.values(process.env).some((value) => value?.includes('\ufffd')))
      for (const name of (await import('../base/arguments.ts')).variablesNotUtf8())
        process.stderr.write(
          `peercache: ${printable(name)} is not UTF-8, so the command gets it with U+FFFD for those bytes\n`,
        )
    const ran = await forwardingSignals((signal, forwardTo) => {
      const started = deferred()
      const outcome = deferred<Ran>()
      const onStart = (_: unknown, kill: (name: NodeJS.Signals) => void): void => {
        forwardTo(kill)
        started.resolve()
      }
      // The bar is wiped when the command starts.
      return withProgress((bars) => {
        client
          .run(id, { ...options, args, signal, onStart, onProgress: bars(id) })
          .then(outcome.resolve, outcome.reject)
        return Promise.race([started.promise, outcome.promise])
      }).then(() => outcome.promise)
    })
    if (ran.discardedOutput)
      process.stderr.write(
        'peercache: what the command wrote to ${ISOLATED_OUTDIR} was deleted; give --out to keep it\n',
      )
    if (ran.leftover) process.stderr.write(`peercache: ${printable(ran.leftover)}\n`)
    exitLikeChild(ran)
  },
})
