import { createHash } from 'node:crypto'
import { concat } from 'uint8arrays/concat'
import { fromString } from 'uint8arrays/from-string'
import { toString } from 'uint8arrays/to-string'
import { PeercacheError } from '../base/errors.ts'

/** Each role may do all that the ones before it may. */
export const roles = ['read', 'write', 'admin'] as const

export type Role = (typeof roles)[number]

export interface Token {
  role: Role
  /** The cluster's Ed25519 public key, which verifies that a tracker belongs to the cluster. */
  clusterKey: Uint8Array
  /** The secret with which agents authenticate to one another. It is the same in every token. */
  memberSecret: Uint8Array
  /**
   * The secret with which the holder authenticates to the tracker. Each role's is generated independently, so none can
   * be derived from another.
   */
  roleSecret: Uint8Array
}

const tokenForm = /^peercache1\.(read|write|admin)\.([\w-]{128})\.([0-9a-f]{8})$/

/** The checksum catches a token that was damaged in copying, which would otherwise look like another cluster's. */
function checksum(role: string, keys: string): string {
  return createHash('sha256').update(`${role}.${keys}`).digest('hex').slice(0, 8)
}

export function formatToken({ role, clusterKey, memberSecret, roleSecret }: Token): string {
  const keys = toString(concat([clusterKey, memberSecret, roleSecret]), 'base64url')
  return `peercache1.${role}.${keys}.${checksum(role, keys)}`
}

/** Blank lines and `#` comments may surround the token. An error never quotes the text, which may be a secret. */
export function parseToken(text: string, source: string): Token {
  const refusal = (cause: string): PeercacheError =>
    new PeercacheError(
      'invalid',
      `${source} ${cause}; copy one of the files in tokens/ of the tracker's data directory`,
    )
  const lines = text
    .split('\n')
    .map((line) => line.trim())
    .filter((line) => line !== '' && !line.startsWith('#'))
  if (!lines[0]?.startsWith('peercache1.')) throw refusal('holds no peercache token')
  if (lines.length > 1) throw refusal('holds more than the one line of a token')
  const [, role = '', keys = '', sum] = tokenForm.exec(lines[0]) ?? []
  if (sum !== checksum(role, keys)) throw refusal('holds a token that is cut short or altered')
  const bytes = fromString(keys, 'base64url')
  return {
    role: role as Role,
    clusterKey: bytes.subarray(0, 32),
    memberSecret: bytes.subarray(32, 64),
    roleSecret: bytes.subarray(64),
  }
}
