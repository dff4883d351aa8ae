/** Where the cluster's secrets are kept. */
import { join } from 'node:path'
import { crc32 } from 'node:zlib'
import { ignoreAbsent, PeercacheError } from '../../shared/base/errors.ts'
import type { Role } from '../../shared/config/token.ts'
import type { Disk } from '../../shared/io/disk.ts'
import { writeDurably } from '../../shared/io/files.ts'
import type { SharedState, Table } from './shared-state.ts'

/** The key as PKCS #8, and each secret, in base64url. */
export type Saved = Record<'privateKey' | 'member' | Role, string> & {
  /** Rises whenever someone who was admitted is so no longer. */
  epoch?: number
  /** Secrets that have been replaced, and still count for a while. */
  retiring?: { role: Role; secret: string; untilMs: number }[]
  /** Host names, by peer id. */
  banned?: Record<string, string>
}

export interface SecretStore {
  readonly name: string
  /** Atomic and durable. `change` may be run again; returning what it was given leaves that as it is. */
  update(change: (saved: Saved | undefined) => Saved): Promise<Saved>
}

export function damaged(name: string): PeercacheError {
  // A parser's own message would quote the secrets.
  return new PeercacheError('failed', `${name} is damaged; restore it from a backup, or remove it to issue new tokens`)
}

const fields = ['privateKey', 'member', 'read', 'write', 'admin', 'epoch', 'retiring', 'banned']

/** With a flipped bit the file may still parse, and would then give new tokens or lift a ban. One of format 2 has no checksum. */
function parseSaved(text: string): { saved: Saved; hasChecksum: boolean } {
  const { checksum, ...saved } = JSON.parse(text) as Saved & { checksum?: number }
  const isIntact =
    checksum === undefined
      ? Object.keys(saved).every((field) => fields.includes(field))
      : checksum === crc32(JSON.stringify(saved))
  if (!isIntact) throw new RangeError('it has been changed')
  return { saved, hasChecksum: checksum !== undefined }
}

export function fileSecretStore(disk: Disk, data: string): SecretStore & { read: () => Promise<Saved | undefined> } {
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

const secrets: Table<Saved> = { name: 'secrets' }

/** `copy` is kept the same, so that the tokens outlive a loss of the shared state. */
export function sharedSecretStore(state: SharedState, name: string, copy?: SecretStore): SecretStore {
  let copied = ''
  return {
    name,
    async update(change) {
      const [saved] = (await state.update(secrets, ['cluster'], change)) as [Saved]
      const text = JSON.stringify(saved)
      if (text !== copied) await copy?.update(() => saved)
      copied = text
      return saved
    },
  }
}
