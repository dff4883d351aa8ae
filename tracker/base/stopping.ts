import { PeercacheError } from '../../shared/base/errors.ts'

/** The error for work that a shutdown cancels. Its code tells an agent to try again. */
export function trackerStopping(): PeercacheError {
  return new PeercacheError('unreachable', 'the tracker is stopping')
}
