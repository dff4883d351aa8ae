import { readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { Mutex } from '../../shared/async/waiting.ts'
import { causeOf } from '../../shared/base/errors.ts'
import type { Log } from '../../shared/base/log.ts'
import { readToken, type Token } from '../../shared/config/token.ts'
import { writeDurably } from '../../shared/io/files.ts'
import type { Credentials, Pass } from '../../shared/rpc/admission.ts'

/** What the agent shows to be admitted: its token, and the tracker's latest pass. */
export class Membership implements Credentials {
  pass: Pass | undefined
  /** Hears of a pass for another epoch, after which those with an older one are not admitted. */
  onNewEpoch = (): void => undefined
  readonly #saving = new Mutex()
  #path = ''

  private constructor(
    public token: Token,
    private readonly tokenFile: string,
    private readonly log: Log,
  ) {}

  static async open(tokenFile: string, log: Log): Promise<Membership> {
    return new Membership(await readToken(tokenFile), tokenFile, log)
  }

  /** The pass is kept, so that who was shut out stays so if the agent starts while the tracker is away. */
  async loadPass(data: string): Promise<void> {
    this.#path = join(data, 'pass')
    const [, epoch, signature = ''] = /^(\d+) (\S+)\n$/.exec(await readFile(this.#path, 'utf8').catch(() => '')) ?? []
    if (epoch !== undefined) this.pass = { epoch: Number(epoch), signature: Buffer.from(signature, 'base64url') }
  }

  /** So that a new token needs no restart. One that cannot be read, such as a pipe that has been, stays as it was. */
  async rereadToken(): Promise<void> {
    this.token = await readToken(this.tokenFile).catch(() => this.token)
  }

  accept(pass: Pass | undefined): void {
    const isNew = (pass?.epoch ?? 0) !== (this.pass?.epoch ?? 0)
    this.pass = pass
    if (!isNew) return
    this.onNewEpoch()
    const text = `${pass?.epoch ?? 0} ${Buffer.from(pass?.signature ?? [0]).toString('base64url')}\n`
    this.#saving
      .run(() => writeDurably(this.#path, text))
      .catch((error: unknown) => this.log.warn({ cause: causeOf(error) }, 'cannot save the pass'))
  }
}
