import { createPrivateKey, createPublicKey, generateKeyPairSync, randomBytes } from 'node:crypto'
import { join } from 'node:path'
import { Mutex } from '../../shared/async/mutex.ts'
import { Notifier } from '../../shared/async/notifier.ts'
import { ignoreAbsent } from '../../shared/base/errors.ts'
import { formatToken, type Role, roles } from '../../shared/config/token.ts'
import type { Disk } from '../../shared/io/disk.ts'
import { writeDurably } from '../../shared/io/files.ts'
import type { ClusterSecrets } from '../../shared/rpc/admission.ts'
import type { Member } from '../../shared/rpc/network.ts'
import { damaged, type SecretStore, type StoredSecrets } from '../state/secret-store.ts'

const newSecret = (): string => randomBytes(32).toString('base64url')

/** So many rotated-out tokens are remembered, only to tell their users what has happened. */
const mostRetired = 16

const without = (entries: Record<string, string> | undefined, id: string): Record<string, string> =>
  Object.fromEntries(Object.entries(entries ?? {}).filter(([one]) => one !== id))

function newCluster(): StoredSecrets {
  const privateKey = generateKeyPairSync('ed25519')
    .privateKey.export({ format: 'der', type: 'pkcs8' })
    .toString('base64url')
  return { privateKey, member: newSecret(), read: newSecret(), write: newSecret(), admin: newSecret() }
}

function decode(saved: StoredSecrets, name: string): ClusterSecrets {
  const bytesOf = (secret: string): Buffer => {
    const bytes = Buffer.from(secret, 'base64url')
    if (bytes.length !== 32) throw new RangeError('not a secret')
    return bytes
  }
  const secretsOf = (role: Role): Buffer[] =>
    [saved[role], ...(saved.retiring ?? []).filter((old) => old.role === role).map(({ secret }) => secret)].map(bytesOf)
  try {
    return {
      privateKey: createPrivateKey({ key: Buffer.from(saved.privateKey, 'base64url'), format: 'der', type: 'pkcs8' }),
      memberSecret: bytesOf(saved.member),
      roleSecrets: { read: secretsOf('read'), write: secretsOf('write'), admin: secretsOf('admin') },
      retiredSecrets: saved.retired?.map(bytesOf),
      banned: new Map(Object.entries(saved.banned ?? {})),
      epoch: saved.epoch ?? 0,
    }
  } catch {
    throw damaged(name)
  }
}

/** Holds what decides who is admitted to the cluster: its key and secrets, created at the first start, and the bans. */
export class Access {
  secrets!: ClusterSecrets
  /** Emitted when a new epoch starts, which is when an agent is banned or an old token expires. */
  readonly revoked = new Notifier()
  #saved: StoredSecrets | undefined
  readonly #changing = new Mutex()

  private constructor(
    private readonly disk: Disk,
    private readonly secretStore: SecretStore,
    private readonly directory: string,
  ) {}

  static async open(disk: Disk, secretStore: SecretStore, data: string): Promise<Access> {
    const access = new Access(disk, secretStore, join(data, 'tokens'))
    await access.refresh()
    return access
  }

  /** Returns every token that is currently accepted for the role, newest first. */
  tokensOf(role: Role): string[] {
    const { privateKey, memberSecret, roleSecrets } = this.secrets
    const clusterKey = Buffer.from(createPublicKey(privateKey).export({ format: 'jwk' }).x ?? '', 'base64url')
    return roleSecrets[role].map((roleSecret) => formatToken({ role, clusterKey, memberSecret, roleSecret }))
  }

  tokenFileOf(role: Role): string {
    return join(this.directory, `${role}.token`)
  }

  /** If the member has an old token that is in its grace period, returns when that ends. */
  tokenEndMs({ role, hasProved }: Member): number | undefined {
    return this.#saved?.retiring?.find((old) => old.role === role && hasProved?.(Buffer.from(old.secret, 'base64url')))
      ?.untilMs
  }

  /** Returns the address that a banned agent had, if that is known. */
  addressOfBanned(id: string): string | undefined {
    return this.#saved?.bannedAddresses?.[id]
  }

  /** Whether an old token's grace period has ended. If so, `refresh` should be called to retire it. */
  get isDue(): boolean {
    return this.#saved?.retiring?.some(({ untilMs }) => untilMs <= Date.now()) ?? false
  }

  /** Reloads the secret store, which another tracker may have changed, and retires expired tokens. */
  refresh(): Promise<void> {
    return this.#change((saved) => saved)
  }

  /** Gives the role a new token. Its earlier tokens stay valid for at most `graceMs`. */
  rotate(role: Role, graceMs: number): Promise<void> {
    const [secret, untilMs] = [newSecret(), Date.now() + graceMs]
    return this.#change((saved) => {
      const earlier = (saved.retiring ?? []).map((old) =>
        old.role === role ? { ...old, untilMs: Math.min(old.untilMs, untilMs) } : old,
      )
      return { ...saved, [role]: secret, retiring: [...earlier, { role, secret: saved[role], untilMs }] }
    })
  }

  ban(id: string, hostname: string, address: string | undefined): Promise<void> {
    return this.#change((saved) => ({
      ...saved,
      banned: { ...saved.banned, [id]: hostname },
      ...(address !== undefined && { bannedAddresses: { ...saved.bannedAddresses, [id]: address } }),
      epoch: (saved.epoch ?? 0) + 1,
    }))
  }

  unban(id: string): Promise<void> {
    return this.#change((saved) => ({
      ...saved,
      banned: without(saved.banned, id),
      bannedAddresses: without(saved.bannedAddresses, id),
    }))
  }

  /** Applies a change to the secret store. It also drops expired tokens, which starts a new epoch. */
  #change(change: (saved: StoredSecrets) => StoredSecrets): Promise<void> {
    return this.#changing.run(async () => {
      const earlier = this.#saved
      const saved = await this.secretStore.update((found) => {
        const changed = change(found ?? earlier ?? newCluster())
        const retiring = changed.retiring?.filter(({ untilMs }) => untilMs > Date.now())
        const ended = changed.retiring?.filter((old) => !retiring?.includes(old)).map(({ secret }) => secret) ?? []
        const retired = [...ended, ...(changed.retired ?? [])].slice(0, mostRetired)
        return ended.length === 0 ? changed : { ...changed, retiring, retired, epoch: (changed.epoch ?? 0) + 1 }
      })
      if (JSON.stringify(saved) === JSON.stringify(earlier)) return
      this.secrets = decode(saved, this.secretStore.name)
      this.#saved = saved
      if (earlier && saved.epoch !== earlier.epoch) this.revoked.emit()
      // Write any token file that is missing or out of date.
      await this.disk.mkdir(this.directory, { recursive: true, mode: 0o700 })
      for (const role of roles) {
        const [file, line] = [this.tokenFileOf(role), `${this.tokensOf(role)[0] ?? ''}\n`]
        if ((await this.disk.readFile(file, 'utf8').catch(ignoreAbsent)) !== line)
          await writeDurably(this.disk, file, line, 0o600)
      }
    })
  }
}
