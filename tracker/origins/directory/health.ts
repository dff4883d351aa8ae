import { causeOf } from '../../../shared/base/errors.ts'
import { limits } from '../../../shared/base/limits.ts'
import type { Log } from '../../../shared/base/log.ts'
import { OriginTimeout } from '../origin.ts'
import type { Bulkhead } from './bulkhead.ts'
import { type MountGuard, OriginNotMounted } from './mount-guard.ts'

/**
 * Reports whether the origin can be used, and logs each change. It probes the origin regularly, so that a failure is
 * known before any request meets it.
 */
export class OriginHealth {
  readonly #timer = setInterval(() => void this.probe(), limits.originProbeMs)
  #failure: string | undefined
  #wasHealthy = true
  #probing: Promise<void> | undefined

  constructor(
    private readonly bulkhead: Bulkhead,
    private readonly guard: MountGuard,
    private readonly log: Log,
  ) {}

  get problem(): string | undefined {
    const [unmounted] = this.guard.unmounted.values()
    return this.bulkhead.hang?.message ?? unmounted?.message ?? this.#failure
  }

  /** Checks the origin, or joins the check that is running. It never rejects. */
  probe(): Promise<void> {
    this.#logChange()
    return (this.#probing ??= this.#checkMounts().finally(() => (this.#probing = undefined)))
  }

  async close(): Promise<void> {
    clearInterval(this.#timer)
    await this.#probing
  }

  async #checkMounts(): Promise<void> {
    let failure: string | undefined
    for (const path of new Set(['', ...this.guard.unmounted.keys()])) {
      await this.guard.requireMounted(path).catch((error: unknown) => {
        if (!(error instanceof OriginNotMounted || error instanceof OriginTimeout))
          failure = `the tracker cannot read its origin: ${causeOf(error)}`
      })
    }
    this.#failure = failure
    this.#logChange()
  }

  #logChange(): void {
    const { problem } = this
    if (problem !== undefined && this.#wasHealthy) this.log.error({ cause: problem }, 'the origin is unavailable')
    if (problem === undefined && !this.#wasHealthy) this.log.info({}, 'the origin is available again')
    this.#wasHealthy = problem === undefined
  }
}
