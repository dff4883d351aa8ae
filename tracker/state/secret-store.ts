/** Where the cluster's secrets are kept. */
import { join } from 'node:path'
import { crc32 } from 'node:zlib'
import { ignoreAbsent, PeercacheError } from '../../shared/base/errors.ts'
import type { Role } from '../../shared/config/token.ts'
import type { Disk } from '../../shared/io/disk.ts'
import { writeDurably } from '../../shared/io/files.ts'
import type { SharedState, Table } from './shared-state.ts'

/** The cluster's secrets as they are stored: the private key (PKCS #8) and each secret, all in base64url. */
export type StoredSecrets = Record<'privateKey' | 'member' | Role, string> & {
  /** Increases whenever a member loses its admission, by a ban or by the end of an old token. */
  epoch?: number
  /** Secrets that have been replaced, but are still accepted until `untilMs`. */
  retiring?: { role: Role; secret: string; untilMs: number }[]
  /** The host names of banned agents, by peer id. */
  banned?: Record<string, string>
  /** The addresses that banned agents had, by peer id. */
  bannedAddresses?: Record<string, string>
  /** The latest secrets that are no longer accepted, so that their users can be told why. */
  retired?: string[]
}

export interface SecretStore {
  readonly name: string
  /**
   * Changes the secrets atomically and durably. `change` may run more than once, and returns its argument to leave them
   * unchanged.
   */
  update(change: (saved: StoredSecrets | undefined) => StoredSecrets): Promise<StoredSecrets>
}

export function damaged(name: string): PeercacheError {
  // A parser's own message would quote the secrets.
  return new PeercacheError('failed', `${name} is damaged; restore it from a backup, or remove it to issue new tokens`)
}

const fields = ['privateKey', 'member', 'read', 'write', 'admin', 'epoch', 'retiring', 'banned']

/**
 * Parses cluster.json and verifies its checksum. A file with a flipped bit may still be valid JSON, and would then
 * produce new tokens or lift a ban. A file of format 2 has no checksum, so only its field names are checked.
 */
function parseSaved(text: string): { saved: StoredSecrets; hasChecksum: boolean } {
  const { checksum, ...saved } = JSON.parse(text) as StoredSecrets & { checksum?: number }
  const isIntact =
    checksum === undefined
      ? Object.keys(saved).every((field) => fields.includes(field))
      : checksum === crc32(JSON.stringify(saved))
  if (!isIntact) throw new RangeError('it has been changed')
  return { saved, hasChecksum: checksum !== undefined }
}

export function fileSecretStore(
  disk: Disk,
  data: string,
): SecretStore & { read: () => Promise<StoredSecrets | undefined> } {
  const name = join(data, 'cluster.json')
  async function load(): Promise<ReturnType<typeof parseSaved> | undefined> {
    const text = await disk.readFile(name, 'utf8').catch(ignoreAbsent)
    try {
      return text === undefined ? undefined : parseSaved(text)
    } catch {
      throw damaged(name)
    }
  }
  return {
    name,
    read: async () => (await load())?.saved,
    async update(change) {
      const { saved, hasChecksum } = (await load()) ?? {}
      const changed = change(saved)
      if (changed === saved && hasChecksum) return changed
      await writeDurably(
        disk,
        name,
        `${JSON.stringify({ ...changed, checksum: crc32(JSON.stringify(changed)) })}\n`,
        0o600,
      )
      return changed
    },
  }
}

const secrets: Table<StoredSecrets> = { name: 'secrets', isEssential: true }

/** Keeps the secrets in the shared state, and also in `copy`, so that the tokens survive a loss of the shared state. */
export function sharedSecretStore(state: SharedState, name: string, copy?: SecretStore): SecretStore {
  let copied = ''
  return {
    name,
    async update(change) {
      const [saved] = (await state.update(secrets, ['cluster'], change)) as [StoredSecrets]
      const text = JSON.stringify(saved)
      if (text !== copied) await copy?.update(() => saved)
      copied = text
      return saved
    },
  }
}
