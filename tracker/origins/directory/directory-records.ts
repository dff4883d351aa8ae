import { type Database, encodeJson, getJson } from '../../../shared/database/database.ts'

/** What a directory was when it was first seen at its place. */
export interface DirectoryRecord {
  inode: string
  /** It was on another device than its parent. */
  isMount: boolean
  seenMs: number
}

/** The keys are full paths, so a tracker that is given another --origin starts afresh. */
const prefix = 'origin-directory:'

/** The directories of the origin as the tracker has seen them, kept in its index for the mount guard. */
export class DirectoryRecords {
  constructor(private readonly database: Database) {}

  get(fullPath: string): Promise<DirectoryRecord | undefined> {
    return getJson(this.database, prefix + fullPath)
  }

  async *fullPaths(): AsyncGenerator<string> {
    for await (const [fullPath] of this.database.scan(prefix)) yield fullPath
  }

  async isEmpty(): Promise<boolean> {
    return (await this.fullPaths().next()).done === true
  }

  /** Without a record, the directory is forgotten. It never rejects, so that a full disk does not fail a lookup. */
  set(fullPath: string, record?: DirectoryRecord): Promise<void> {
    return this.database.write([[prefix + fullPath, record && encodeJson(record)]]).catch(() => undefined)
  }
}
