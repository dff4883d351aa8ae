import { PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Digest } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'

export interface FoundBlob {
  record: FileRecord
  /** The verified bytes of a short blob, if they came with the answer. Several readers may share them. */
  content?: Buffer
}

export interface KeyOptions {
  note?: string
  onlyIfAbsent?: boolean
}

/** The blob that a key points to. */
export interface KeyValue extends FoundBlob {
  /** Text that the writer stored beside the blob. */
  note: string
}

/**
 * Mutable keys that point to blobs, shared by the whole cluster. A change that has resolved is durable, and every agent
 * sees it at once. A key whose blob has left the store is absent.
 *
 * Calls do not wait for an unreachable tracker: they fail as `unreachable`. An overlong key fails with `KeyTooLong`.
 */
export interface KeyStore {
  /**
   * Returns the key's value, and counts that as a use of the key and of its blob. `reading` says that the caller is about
   * to read the blob.
   */
  get(key: string, options?: { reading: boolean }): Promise<KeyValue | undefined>
  /**
   * Returns false if `onlyIfAbsent` is set and the key exists. It fails as `full` if the store does not have the blob.
   */
  set(key: string, digest: Digest, options?: KeyOptions): Promise<boolean>
  /** Returns whether the key existed. */
  delete(key: string): Promise<boolean>
}

export class KeyTooLong extends PeercacheError {
  constructor() {
    super('invalid', `a key may have ${limits.maxKeyBytes} bytes at most`)
  }
}

/** Throws `KeyTooLong` if the key is too long. A writer can call this to fail before it uploads the value. */
export function checkKey(key: string): void {
  if (Buffer.byteLength(key) > limits.maxKeyBytes) throw new KeyTooLong()
}
