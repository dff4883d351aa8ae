import { createHmac, randomBytes } from 'node:crypto'
import { join } from 'node:path'
import { causeOf, ignoreAbsent } from '../../shared/base/errors.ts'
import type { Log } from '../../shared/base/log.ts'
import type { Disk } from '../../shared/io/disk.ts'
import { writeDurably } from '../../shared/io/files.ts'

const newSecret = (): string => `${randomBytes(32).toString('hex')}\n`

/** The secret behind an agent's peer id. It is kept in the data directory, so that a ban outlasts a restart. */
export class Identity {
  private constructor(
    private secret: string,
    private readonly deps: { disk: Disk; hostname: string; log: Log; path: string },
  ) {}

  static async open(disk: Disk, data: string, hostname: string, log: Log): Promise<Identity> {
    const path = join(data, 'identity')
    const saved = await disk.readFile(path, 'utf8').catch(ignoreAbsent)
    const identity = new Identity(saved || newSecret(), { disk, hostname, log, path })
    if (!saved) await identity.#save()
    return identity
  }

  /** The host name is mixed in, so that most machines from one disk image differ from their first start. */
  get seed(): Buffer {
    return createHmac('sha256', this.secret).update(this.deps.hostname).digest()
  }

  /** Takes a new secret, and returns its seed. If it cannot be saved, it lasts until the agent stops. */
  async replace(): Promise<Buffer> {
    this.secret = newSecret()
    await this.#save().catch((error: unknown) =>
      this.deps.log.warn({ cause: causeOf(error) }, 'cannot save the new id'),
    )
    return this.seed
  }

  /** Writes the file again if it has been deleted. */
  async restore(): Promise<void> {
    if (!this.deps.disk.statSync(this.deps.path)) await this.#save()
  }

  #save(): Promise<void> {
    return writeDurably(this.deps.disk, this.deps.path, this.secret, 0o600)
  }
}
