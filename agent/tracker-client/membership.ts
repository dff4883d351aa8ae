import { join } from 'node:path'
import { Mutex } from '../../shared/async/mutex.ts'
import { Notifier } from '../../shared/async/notifier.ts'
import { causeOf } from '../../shared/base/errors.ts'
import type { Log } from '../../shared/base/log.ts'
import type { Token } from '../../shared/config/token.ts'
import type { Disk } from '../../shared/io/disk.ts'
import { writeDurably } from '../../shared/io/files.ts'
import { readToken } from '../../shared/io/settings-file.ts'
import type { Credentials, Pass } from '../../shared/rpc/admission.ts'

/** The agent's credentials: its token, and the latest pass from the tracker. */
export class Membership implements Credentials {
  /** Emitted when a pass for a different epoch arrives. From then on, peers with an older pass are refused. */
  readonly epochChanged = new Notifier()
  readonly #saving = new Mutex()

  private constructor(
    public token: Token,
    public pass: Pass | undefined,
    private readonly deps: { disk: Disk; log: Log; passFile: string; tokenFile: string },
  ) {}

  /**
   * Loads the saved pass. The pass is kept on disk so that a banned peer is still refused if the agent starts while the
   * tracker is unreachable.
   */
  static async open(
    disk: Disk,
    token: Token,
    { data, tokenFile }: { data: string; tokenFile: string },
    log: Log,
  ): Promise<Membership> {
    const passFile = join(data, 'pass')
    const [, epoch, signature = ''] =
      /^(\d+) (\S+)\n$/.exec(await disk.readFile(passFile, 'utf8').catch(() => '')) ?? []
    const pass =
      epoch === undefined ? undefined : { epoch: Number(epoch), signature: Buffer.from(signature, 'base64url') }
    return new Membership(token, pass, { disk, log, passFile, tokenFile })
  }

  /**
   * Reads the token file again, so that a new token needs no restart. If the file cannot be read (for example, a pipe
   * that is already drained), the current token is kept.
   */
  async rereadToken(): Promise<void> {
    this.token = await readToken(this.deps.tokenFile, this.deps.disk).catch(() => this.token)
  }

  /** Takes a pass from the tracker, and saves it if it has changed, as it does with the epoch and with the agent's id. */
  accept(pass: Pass | undefined): void {
    const isNew = (pass?.epoch ?? 0) !== (this.pass?.epoch ?? 0)
    const isSame = !isNew && Buffer.from(pass?.signature ?? []).equals(this.pass?.signature ?? Buffer.alloc(0))
    this.pass = pass
    if (isSame) return
    if (isNew) this.epochChanged.emit()
    void this.save()
  }

  /** Writes the pass to disk. It never rejects. */
  async save(): Promise<void> {
    const { pass } = this
    const text = `${pass?.epoch ?? 0} ${Buffer.from(pass?.signature ?? [0]).toString('base64url')}\n`
    await this.#saving
      .run(() => writeDurably(this.deps.disk, this.deps.passFile, text))
      .catch((error: unknown) => this.deps.log.warn({ cause: causeOf(error) }, 'cannot save the pass'))
  }
}
