/**
 * The conversation on an agent's socket: one request a connection, in frames whose headers are JSON.
 * The types marked public are also what the library returns and what `--json` prints.
 */
import type { Socket } from 'node:net'
import { type Failure, PeercacheError } from '../base/errors.ts'
import { limits } from '../base/limits.ts'
import { encodeFrame } from '../io/frames.ts'
import { formatDigest } from '../model/ids.ts'
import type { FileRecord } from '../model/record.ts'

export const defaultSocketPath = '/run/peercache/agent.sock'

export const localApiVersion = 1

/** The agent says something at least this often, so that a client can tell it from one that hangs. */
export const localHeartbeatMs = 1000

/** Public: a file's record. */
export interface FileInfo {
  /** A `sha256:` id. */
  digest: string
  size: number
  /** ISO 8601. An origin file's modification time, or when a blob was last published. */
  time: string
  executable: boolean
}

export function describeRecord({ digest, size, timeMs, executable }: FileRecord): FileInfo {
  return { digest: formatDigest(digest), size, time: new Date(timeMs).toISOString(), executable }
}

/** Public: bytes by where they came from. `reused` bytes were on this host already. */
export interface Received {
  fromTracker: number
  fromPeers: number
  reused: number
}

/** Public: a file, and the download that brought it. All counts are zero for a file that was cached. */
export interface Fetched extends FileInfo {
  received: Received
  peers: { id: string; address: string; bytes: number }[]
}

/** Where a checkout finds the agent's files. The numbers show whether the client sees the same directory there. */
export interface CacheDirectory {
  path: string
  dev: number
  ino: number
}

export function blobPathIn(directory: string, digest: string): string {
  return `${directory}/${digest.slice(0, 2)}/${digest}`
}

/** Public. */
export interface CacheEntry {
  digest: string
  /** The `sid:` and `path:` ids that it was fetched under. */
  names: string[]
  size: number
  /** The agent's own read-only copy. */
  path: string
}

/** Public. The counters start at zero with the agent. */
export interface AgentStatus {
  id: string
  listen: string
  zone?: string
  /** Absent with `--lane-port off`. `open` counts the lanes that it is fetching or publishing through. */
  lane?: { port: number; open: number }
  tracker: string
  connected: boolean
  /** Why it is not connected. */
  problem?: string
  role: 'read' | 'write' | 'admin'
  generation: number
  /** `bytes` are the files' own. `diskBytes`, which `maxBytes` bounds, is real disk use, downloads included. */
  cache: { bytes: number; files: number; diskBytes: number; maxBytes: number }
  downloads: number
  received: Received
  sent: number
  /** Blocks that came with the wrong hash, and were thrown away. */
  badBlocks: number
  /** There with `--mount`. `problem` says why nothing is mounted. */
  mount?: { path: string; passthrough: boolean; otherUsers: boolean; problem?: string }
}

/** Public: what `verify` hashed, and the digests of the files that it found bad. */
export interface Verified {
  files: number
  bytes: number
  dropped: string[]
}

/** Public. More phases may come. `totalBytes` is 0 where it is not known. */
export interface Progress {
  phase: 'waiting' | 'indexing' | 'checking' | 'fetching' | 'reading' | 'publishing' | 'hashing' | 'placing'
  doneBytes: number
  totalBytes: number
}

/** What the agent finds out for `doctor`. `aheadMs` is how far its clock is ahead of the tracker's. */
export interface Diagnostics {
  tracker:
    | { failure: Failure }
    | { aheadMs: number; address: string; problem?: string; laneProblem?: string; originProblem?: string }
  disk: { path: string; freeBytes: number; minFreeBytes: number; writeProblem?: string }
}

/** Each operation's arguments and result. */
export interface Operations {
  /** The agent sends `data`. */
  get: [{ id: string }, Fetched]
  prefetch: [{ id: string }, Fetched]
  /** The agent sends `ready`; the client then sends `data`, and `end`. `size` is only a hint. */
  put: [{ executable: boolean; ttlMs?: number; algo?: string; size?: number }, FileInfo]
  /** Like `put`, for short files one after another. The result is their digests. */
  putMany: [{ files: { size: number; executable: boolean }[]; ttlMs?: number; algo?: string }, string[]]
  /** Renews those that the tracker's store has. The result is the positions of the rest. */
  renew: [{ files: { id: string; executable: boolean }[]; ttlMs?: number }, number[]]
  /** Renews a tree and all that it rests on. It fails if the tree is not usable, or if any of that is gone. It says whether the tree has `directory`. */
  renewTree: [{ id: string; ttlMs?: number; directory?: string }, { hasDirectory: boolean }]
  /**
   * The agent sends the tree as JSON in `data`, then `tree`; and for each run of blobs that it has ready, `offer`.
   * The client answers each of those two with `want`, and gets what it wants as `data`.
   */
  checkout: [{ id: string; links: boolean; symbolic?: boolean }, Fetched]
  /** The agent sends `entries`. */
  ls: [object, null]
  status: [object, AgentStatus]
  examine: [object, Diagnostics]
  /** The agent sends `dropped`, which the result then leaves empty. */
  verify: [object, Verified]
}

export type Operation = keyof Operations

export type Message =
  | { type: 'request'; version: number; operation: Operation; timeoutMs: number; progress?: boolean; arguments: object }
  | { type: 'progress'; progress: Progress }
  | { type: 'entries'; entries: CacheEntry[] }
  | { type: 'dropped'; digests: string[] }
  | { type: 'ready' | 'end' }
  /** In a checkout, `blob` is a position in the tree's list. */
  | { type: 'data'; blob?: number }
  | { type: 'tree'; cache: CacheDirectory }
  /** The mode of each blob's file in the cache, or 0 where there is none. */
  | { type: 'offer'; blobs: number[]; modes: number[] }
  | {
      type: 'want'
      blobs: number[]
      /** In the first: the client could not write to the cache's files. */ foreign?: boolean
    }
  | { type: 'done'; result: unknown }
  | { type: 'error'; failure: Failure }

export type ReceivedMessage = Message & { payload: Buffer }

/** Node would cut a longer path short without a word, and so use another socket. */
export function checkSocketPath(path: string): void {
  if (Buffer.byteLength(path) <= limits.maxSocketPathBytes) return
  const message = `the socket path ${path} is over ${limits.maxSocketPathBytes} bytes; give a shorter --socket`
  throw new PeercacheError('invalid', message)
}

/** Resolves once the system has taken the frame. */
export function sendMessage(socket: Socket, message: Message, payload?: Uint8Array): Promise<void> {
  const chunks = encodeFrame(Buffer.from(JSON.stringify(message)), payload)
  return new Promise((resolve, reject) => {
    socket.cork()
    for (const chunk of chunks) {
      socket.write(chunk, (error) => {
        if (error) reject(error)
        else if (chunk === chunks.at(-1)) resolve()
      })
    }
    socket.uncork()
  })
}
