import { type Database, encodeJson, getJson } from '../../../shared/database/database.ts'

/** A directory's identity when the tracker first saw it at its path. */
export interface DirectoryRecord {
  inode: string
  /** Whether the directory was on a different device from its parent. */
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

  /**
   * Stores a directory's record, or deletes it if none is given. It never rejects, so that a full disk does not fail a
   * lookup.
   */
  set(fullPath: string, record?: DirectoryRecord): Promise<void> {
    return this.database.write([[prefix + fullPath, record && encodeJson(record)]]).catch(() => undefined)
  }
}
