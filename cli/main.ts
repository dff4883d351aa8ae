#!/usr/bin/env node
import { CommanderError } from 'commander'
import { causeOf, exitCodes, PeercacheError, systemCode } from '../shared/errors.ts'
import { agent } from './commands/agent.ts'
import { demo } from './commands/demo.ts'
import { get } from './commands/get.ts'
import { ls } from './commands/ls.ts'
import { prefetch } from './commands/prefetch.ts'
import { put } from './commands/put.ts'
import { status } from './commands/status.ts'
import { tracker } from './commands/tracker.ts'
import { verify } from './commands/verify.ts'
import { weed } from './commands/weed.ts'
import { where } from './commands/where.ts'
import { createProgram } from './program.ts'
import { complain } from './terminal.ts'

async function exitCodeFor(error: unknown): Promise<number> {
  if (error instanceof CommanderError) {
    if (error.exitCode === 0) return 0
    // The help that was printed in place of a command says it all.
    if (error.code !== 'commander.help') {
      await complain(`${error.message.replace(/^error: /, '').replaceAll('\n', ' ')}; see --help`)
    }
    return exitCodes.invalid
  }
  if (!(error instanceof PeercacheError)) {
    await complain(causeOf(error))
    return exitCodes.failed
  }
  // Whoever read the output has what it wanted, as with `| head`.
  if (systemCode(error.cause) !== 'EPIPE') await complain(error.message)
  return exitCodes[error.code]
}

// A failed write is told to its writer. A daemon whose log has gone carries on.
for (const stream of [process.stdout, process.stderr]) stream.on('error', () => undefined)

const program = createProgram([get, put, prefetch, ls, status, verify, where, weed, tracker, agent, demo])
process.exit(await program.parseAsync().then(() => 0, exitCodeFor))
