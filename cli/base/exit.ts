import { causeOf, exitCodes, PeercacheError, systemCode } from '../../shared/base/errors.ts'
import { printError } from './terminal.ts'

async function exitCodeFor(error: unknown): Promise<number> {
  if (!(error instanceof PeercacheError)) {
    await printError(causeOf(error))
    return exitCodes.failed
  }
  // After EPIPE, whoever read the output has what it wanted, as with `| head`.
  if (error.message !== '' && systemCode(error.cause) !== 'EPIPE') await printError(error.message)
  return exitCodes[error.code]
}

/** Ends the process when the command does: on failure, with one line and no stack trace. */
export function exitAfter(command: Promise<unknown>): void {
  void command.then(() => 0, exitCodeFor).then((code) => process.exit(code))
}
