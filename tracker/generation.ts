import { randomBytes } from 'node:crypto'
import { type Database, encodeJson } from '../shared/disk/database.ts'
import type { Generation } from '../shared/record.ts'

const key = 'generation'

/** A new tracker starts at 0. */
export async function loadGeneration(database: Database): Promise<Generation> {
  const saved = await database.getJson<Generation>(key)
  if (saved) return saved
  const first = { count: 0, stamp: randomBytes(16).toString('hex') }
  await database.write([[key, encodeJson(first)]], { durable: true })
  return first
}
