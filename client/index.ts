/** The library: what programs import from `peercache`. It talks to the local agent's socket, and loads little. */
export { type ErrorCode, PeercacheError } from '../shared/base/errors.ts'
export type {
  AgentStatus,
  CacheEntry,
  Fetched,
  FileInfo,
  Progress,
  Received,
  Verified,
} from '../shared/socket/local-api.ts'
export type { Options } from './base/ask.ts'
export { get, prefetch, read } from './blobs/get.ts'
export { list, status, verify } from './inspect.ts'
export { type Published, put, type PutOptions } from './blobs/put.ts'
export { archive, type Archived, type ArchiveOptions } from './tree/archive.ts'
export { type CheckedOut, checkout, type CheckoutOptions } from './tree/checkout.ts'
export { type Ran, run, type RunOptions } from './tree/run.ts'
