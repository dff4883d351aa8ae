import assert from 'node:assert/strict'
import { setTimeout as delay } from 'node:timers/promises'
import { until } from './cluster.ts'
import { idOf, KiB, seededBytes, seededRandom } from './data.ts'

const sizes = [100, 20 * KiB, 200 * KiB, 900 * KiB]

/** Constant puts, gets and weeds. Every third blob is left off the keep lists. Any failure is an error, unless its message is `excused`. */
export class Traffic {
  weeded = []
  counts = { puts: 0, gets: 0, weeds: 0 }
  #unlisted = []
  #putSinceMs = Date.now()
  #errors = []
  #running = true

  constructor(cluster, writer, readers, { kept = [], excused } = {}) {
    Object.assign(this, { kept: [...kept], excused })
    const random = seededRandom(1)
    const pick = (items) => items[Math.floor(random() * items.length)]
    this.loops = [
      this.#loop(100, async () => {
        const number = this.counts.puts
        this.#putSinceMs = Date.now()
        const { digest } = await writer.put(seededBytes(pick(sizes), `traffic ${number}`))
        ;(number % 3 === 2 ? this.#unlisted : this.kept).push(digest)
        this.counts.puts++
      }),
      this.#loop(60, async () => {
        const id = random() < 0.5 ? this.kept.at(-1) : pick(this.kept)
        if (!id) return
        assert.equal(idOf(await pick(readers).read(id)), id)
        this.counts.gets++
      }),
      this.#loop(1500, async () => {
        const unkept = [...this.#unlisted]
        await cluster.weed({ keep: this.kept, keepTimeMs: this.#putSinceMs })
        // The latest may be as new as the keep time.
        this.weeded = unkept.slice(0, -1)
        this.counts.weeds++
      }),
    ]
  }

  /** Resolves when some of each have been done from now on. */
  async flows() {
    const { puts, gets, weeds } = this.counts
    await until('the traffic flows', () => {
      assert.deepEqual(this.#errors, [])
      return this.counts.puts >= puts + 8 && this.counts.gets >= gets + 8 && this.counts.weeds >= weeds + 1
    })
  }

  async stop() {
    this.#running = false
    await Promise.all(this.loops)
    assert.deepEqual(this.#errors, [])
  }

  /** Once it has stopped: all that was kept can be read, and nothing that was weeded. */
  async audit(reader) {
    for (const id of this.kept) assert.equal(idOf(await reader.read(id)), id)
    assert.ok(this.weeded.length > 0)
    for (const id of this.weeded) await assert.rejects(reader.read(id), { code: 'not-found' })
  }

  async #loop(pauseMs, step) {
    while (this.#running && this.#errors.length === 0) {
      await step().catch((error) => this.excused?.test(error.message) || this.#errors.push(error))
      await delay(pauseMs)
    }
  }
}
