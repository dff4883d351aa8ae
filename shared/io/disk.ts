import { constants } from 'node:fs'
import type fs from 'node:fs/promises'
import type { FileHandle } from 'node:fs/promises'
import type { Level } from 'level'
import type { IncomingBlock, Written } from '../model/incoming-block.ts'
import type { FileStats } from './file-calls.ts'
import type { FileProbe } from './file-probe.ts'
import type { ModificationWatcher } from './modification-watcher.ts'
import type { NewFiles } from './new-file-writer.ts'

type FileCalls =
  | 'chmod'
  | 'lstat'
  | 'mkdir'
  | 'open'
  | 'opendir'
  | 'readdir'
  | 'readFile'
  | 'readlink'
  | 'realpath'
  | 'rename'
  | 'rm'
  | 'stat'

/** Flags for `open` that have no form as a string. */
export const openFlags = {
  readWriteOrCreate: constants.O_RDWR | constants.O_CREAT,
  /** Follows no symbolic link. Without O_NONBLOCK, a FIFO that replaced a file would block an I/O thread for ever. */
  readPlainFile: constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK,
}

export interface BlockingFile {
  /** Makes one read into `into`, and returns its length. */
  read(position: number, into: Buffer): number
  close(): void
}

/** The size of a file system. What is free is what an ordinary user may take. */
export interface DiskSpace {
  totalBytes: number
  freeBytes: number
  /** The unit in which it allocates space. */
  unitBytes: number
  /** Both are `Infinity` on a file system that makes inodes as it needs them. */
  totalInodes: number
  freeInodes: number
}

/** A request to fill `into` from a position in a file. */
export interface FileRead {
  path: string
  position: number
  into: Buffer
}

/**
 * Everything that a daemon does to its files. The calls that `fs/promises` also has behave as they do there.
 *
 * Only what has been synced survives a power cut: a file's contents by `sync` on the file, and its name by `sync` on
 * its directory. The real disk is in node-disk.ts. The simulation supplies another, which can fail any call or lose
 * power.
 */
export interface Disk extends Pick<typeof fs, FileCalls> {
  /** Measures the file system that holds `path`. */
  space(path: string): Promise<DiskSpace>
  /** Returns a database that is not open yet. The caller calls `open` on it. */
  createLevel(path: string): Promise<Level<string, Buffer>>
  /** Writes the chunks one after another. The file must stay open until this has settled. */
  writeRun(file: FileHandle, position: number, chunks: Buffer[]): Promise<void>
  /** Verifies the blocks and writes them one after another. The file must stay open until this has settled. */
  writeBlocks(file: FileHandle, position: number, blocks: readonly IncomingBlock[]): Promise<Written>
  /** Verifies the blocks and makes read-only files of them, all or none. */
  writeFiles(files: NewFiles, blocks: readonly IncomingBlock[]): Promise<Written>
  /** Prepares for those two, so that no later call waits for a thread to start. */
  warmUpWrites(): void
  /** Reads from many files together, `limits.runBytes` at most. Resolves with whether each read has filled its buffer. */
  readFiles(reads: readonly FileRead[]): Promise<boolean[]>
  /** Makes one read into `into`, and returns its length. The call blocks. */
  readSync(file: FileHandle, position: number, into: Buffer): number
  /**
   * Frees the range's pages in the page cache if they are on disk, and starts to write the others. It is only advice, and
   * never rejects.
   */
  dropPages(file: FileHandle, range: { start: number; end: number }): Promise<void>
  /** See preallocate.ts. */
  preallocate(file: FileHandle, size: number): Promise<boolean>
  /** Opens a file for reading. The call blocks, and so do those of the result. */
  openSync(path: string): BlockingFile
  /** Returns how many file descriptors this process may have. */
  mostOpenFiles(): number
  /** Returns a file's stats, or `undefined` if it does not exist. The call blocks. */
  statSync(path: string): FileStats | undefined
  chmodSync(path: string, mode: number): void
  loadFileProbe(): Promise<FileProbe>
  /** Resolves with `undefined` where the system cannot watch files. */
  openWatcher<Key>(): Promise<ModificationWatcher<Key> | undefined>
}
