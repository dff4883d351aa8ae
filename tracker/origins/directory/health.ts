import { causeOf } from '../../../shared/base/errors.ts'
import { limits } from '../../../shared/base/limits.ts'
import type { Log } from '../../../shared/base/log.ts'
import { OriginTimeout } from '../origin.ts'
import type { Bulkhead } from './bulkhead.ts'
import { type MountGuard, OriginAway } from './mount-guard.ts'

/** Says whether the origin can be used, and logs each change. It probes the origin, so this is known before anyone asks. */
export class OriginHealth {
  readonly #timer = setInterval(() => void this.probe(), limits.originProbeMs)
  #failure: string | undefined
  #wasWell = true
  #probing: Promise<void> | undefined

  constructor(
    private readonly bulkhead: Bulkhead,
    private readonly guard: MountGuard,
    private readonly log: Log,
  ) {}

  get problem(): string | undefined {
    const [away] = this.guard.away.values()
    return this.bulkhead.hang?.message ?? away?.message ?? this.#failure
  }

  /** Never rejects. */
  probe(): Promise<void> {
    this.#logChange()
    return (this.#probing ??= this.#look().finally(() => (this.#probing = undefined)))
  }

  async close(): Promise<void> {
    clearInterval(this.#timer)
    await this.#probing
  }

  async #look(): Promise<void> {
    let failure: string | undefined
    for (const path of new Set(['', ...this.guard.away.keys()])) {
      await this.guard.requireMounted(path).catch((error: unknown) => {
        if (!(error instanceof OriginAway || error instanceof OriginTimeout))
          failure = `the tracker cannot read its origin: ${causeOf(error)}`
      })
    }
    this.#failure = failure
    this.#logChange()
  }

  #logChange(): void {
    const { problem } = this
    if (problem !== undefined && this.#wasWell) this.log.error({ cause: problem }, 'the origin is unavailable')
    if (problem === undefined && !this.#wasWell) this.log.info({}, 'the origin is available again')
    this.#wasWell = problem === undefined
  }
}
