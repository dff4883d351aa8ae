/** Each kind of failure, with the exit code that the command gives for it. */
export const exitCodes = { failed: 1, full: 1, invalid: 2, 'not-found': 3, 'not-allowed': 4, unreachable: 5 } as const

export type ErrorCode = keyof typeof exitCodes

/** An error whose message gives the cause and the fix. Only `unreachable` is worth retrying unchanged. */
export class PeercacheError extends Error {
  override readonly name = 'PeercacheError'

  constructor(
    readonly code: ErrorCode,
    message: string,
    // Not `ErrorOptions`, which a user of the library has only with ES2022's declarations.
    options?: { cause?: unknown },
  ) {
    super(message, options)
  }
}

export function hasCode(error: unknown, code: ErrorCode): error is PeercacheError {
  return error instanceof PeercacheError && error.code === code
}

/** The `code` of a system or library error, such as `ENOENT`. */
export function systemCode(error: unknown): string | undefined {
  return error instanceof Error && 'code' in error && typeof error.code === 'string' ? error.code : undefined
}

const systemCauses: Partial<Record<string, string>> = {
  EACCES: 'permission denied',
  EADDRINUSE: 'the address is already in use',
  EADDRNOTAVAIL: 'no interface of this host has that address',
  EAI_AGAIN: 'the host name does not resolve',
  ECONNREFUSED: 'connection refused',
  ECONNRESET: 'connection reset',
  EDQUOT: 'the disk quota is used up',
  EEXIST: 'something else has that name',
  EIO: 'input/output error',
  EISDIR: 'it is a directory',
  ELOOP: 'too many symbolic links',
  EMFILE: 'too many open files',
  ENAMETOOLONG: 'the name is too long',
  ENOENT: 'no such file or directory',
  ENOSPC: 'no space left on the device',
  ENOTDIR: 'part of the path is not a directory',
  ENOTFOUND: 'the host name does not resolve',
  EPERM: 'operation not permitted',
  EROFS: 'the file system is read-only',
}

/** Returns an error with that `code`, like the one that a failed system call throws. */
export function systemError(code: string): Error {
  return Object.assign(new Error(code), { code })
}

/** Returns why something failed, as a phrase that can follow a colon in a message. */
export function causeOf(error: unknown): string {
  return systemCauses[systemCode(error) ?? ''] ?? (error instanceof Error ? error.message : String(error))
}

/**
 * Returns whether the error means that this host has run out of descriptors, memory or ports. Such a failure says
 * nothing about the remote side.
 */
export function isLocalShortage(error: unknown): boolean {
  return ['EMFILE', 'ENFILE', 'ENOBUFS', 'ENOMEM', 'EADDRNOTAVAIL'].includes(systemCode(error) ?? '')
}

/** Wraps `error` in a `PeercacheError` that says what was being done. A `PeercacheError` is returned unchanged. */
export function explain(error: unknown, doing: string): PeercacheError {
  if (error instanceof PeercacheError) return error
  return new PeercacheError('failed', `${doing}: ${causeOf(error)}`, { cause: error })
}

/** Whether the error says that a path leads nowhere, because some part of it is missing or is not a directory. */
export function isAbsent(error: unknown): boolean {
  return systemCode(error) === 'ENOENT' || systemCode(error) === 'ENOTDIR'
}

/** Whether the error, or its cause, says that a disk has no space or no inodes left. */
export function isDiskFull(error: unknown): boolean {
  const code = systemCode(error)
  return code === 'ENOSPC' || code === 'EDQUOT' || (error instanceof Error && isDiskFull(error.cause))
}

/** For `.catch()`: a file that is not there becomes `undefined`. Unlike `isAbsent`, it accepts only ENOENT. */
export function ignoreAbsent(error: unknown): undefined {
  if (systemCode(error) === 'ENOENT') return undefined
  throw error
}

/** For `.catch()`: a `not-found` error becomes `undefined`. */
export function ignoreNotFound(error: unknown): undefined {
  if (hasCode(error, 'not-found')) return undefined
  throw error
}

/** An error in the form in which it is sent over a socket. */
export interface Failure {
  code: string
  message: string
}

export function toFailure(error: unknown): Failure {
  return { code: error instanceof PeercacheError ? error.code : 'failed', message: causeOf(error) }
}

export function fromFailure({ code, message }: Failure): PeercacheError {
  return new PeercacheError(Object.hasOwn(exitCodes, code) ? (code as ErrorCode) : 'failed', message)
}
