/** The library: what programs import from `peercache`. It talks to the local agent's socket, and loads little. */
export { type ErrorCode, PeercacheError } from '../shared/errors.ts'
export type { AgentStatus, CacheEntry, Fetched, FileInfo, Progress, Received, Verified } from '../shared/local-api.ts'
export type { Options } from './ask.ts'
export { get, prefetch, read } from './get.ts'
export { list, status, verify } from './inspect.ts'
export { put, type PutOptions } from './put.ts'
