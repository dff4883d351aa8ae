import { causeOf, exitCodes, PeercacheError, systemCode } from '../../shared/base/errors.ts'
import { printError } from './terminal.ts'

async function exitCodeFor(error: unknown): Promise<number> {
  if (!(error instanceof PeercacheError)) {
    await printError(causeOf(error))
    return exitCodes.failed
  }
  // EPIPE is not reported: it means that the reader has all the output that it wants, as with `| head`.
  if (error.message !== '' && systemCode(error.cause) !== 'EPIPE') await printError(error.message)
  return exitCodes[error.code]
}

/** Exits when the command settles. A failure prints one line, with no stack trace. */
export function exitAfter(command: Promise<unknown>): void {
  void command.then(() => 0, exitCodeFor).then((code) => process.exit(code))
}
