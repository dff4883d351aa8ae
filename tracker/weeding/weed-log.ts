import { randomBytes } from 'node:crypto'
import { type Database, encodeJson } from '../../shared/disk/database.ts'
import { FingerprintSet } from '../../shared/fingerprints.ts'
import type { Generation } from '../../shared/record.ts'
import type { WeedOrder } from '../../shared/weed-rule.ts'

export interface Weed {
  order: WeedOrder
  keep: FingerprintSet
}

const keys = { generation: 'generation', order: 'weed-order', keep: 'weed-keep', unfinished: 'weed-unfinished' }

export function newStamp(): string {
  return randomBytes(16).toString('hex')
}

/** The generation, and the weed that made it. They change together, in one durable write. */
export class WeedLog {
  private constructor(
    private readonly database: Database,
    public generation: Generation,
    public latest: Weed | undefined,
    /** The store has yet to be weeded to the end by the latest order. */
    public unfinished: boolean,
  ) {}

  static async open(database: Database): Promise<WeedLog> {
    let generation = await database.getJson<Generation>(keys.generation)
    if (!generation) {
      generation = { count: 0, stamp: newStamp() }
      await database.write([[keys.generation, encodeJson(generation)]], { durable: true })
    }
    const [order, keep] = [await database.getJson<WeedOrder>(keys.order), await database.get(keys.keep)]
    const latest = order && keep && { order, keep: new FingerprintSet(keep) }
    return new WeedLog(database, generation, latest, (await database.get(keys.unfinished)) !== undefined)
  }

  async begin(weed: Weed): Promise<void> {
    const { order, keep } = weed
    await this.database.write(
      [
        [keys.generation, encodeJson(order.generation)],
        [keys.order, encodeJson(order)],
        [keys.keep, keep.bytes],
        [keys.unfinished, Buffer.alloc(0)],
      ],
      { durable: true },
    )
    this.generation = order.generation
    this.latest = weed
    this.unfinished = true
  }

  async finish(): Promise<void> {
    await this.database.write([[keys.unfinished, undefined]], { durable: true })
    this.unfinished = false
  }
}
