import type { Database } from '../../shared/database/database.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import type { Log } from '../../shared/base/log.ts'
import type { Parts } from '../../shared/async/lifecycle.ts'
import { fileVault, sharedVault, type Vault } from './secret-store.ts'
import { newFounding, readFoundingStamp, swapFounding, writeFoundingStamp } from './cluster-id.ts'
import { LevelState } from './level-state.ts'
import type { RedisConnection } from './redis-connection.ts'
import { RedisState } from './redis-state.ts'
import type { RedisUrl } from './redis-url.ts'
import type { SharedState } from './shared-state.ts'

export interface OpenState {
  state: SharedState
  vault: Vault
  redis?: RedisConnection
}

const refusal = (message: string): PeercacheError => new PeercacheError('invalid', message)

/** A new directory founds a cluster in an empty Redis, or joins the one that is there. */
async function joinRedis(data: string, redis: RedisConnection, prefix: string): Promise<SharedState> {
  const stamp = await readFoundingStamp(data)
  if (stamp === undefined && (await fileVault(data).read()))
    throw refusal(`${data} is a single tracker's; move it up with: peercache migrate --data ${data} --redis URL`)
  const founding = await swapFounding(
    redis,
    prefix,
    undefined,
    stamp === undefined ? newFounding('sealing') : undefined,
  )
  if (!founding || (stamp !== undefined && stamp !== founding.stamp)) {
    throw refusal(
      `${redis.name} does not have the cluster that ${data} is part of; check --redis, or see "If Redis is lost" in docs/scaling.md`,
    )
  }
  if (founding.phase === 'migrating')
    throw new PeercacheError(
      'failed',
      `a migration to ${redis.name} has not finished; wait for it, or run peercache migrate again`,
    )
  const state = new RedisState(redis, prefix, founding.stamp)
  if (founding.phase === 'sealing') {
    await state.seal()
    await swapFounding(redis, prefix, founding, { ...founding, phase: 'ready' })
  }
  if (stamp === undefined) await writeFoundingStamp(data, founding.stamp)
  return state
}

/** Where the tracker's records and secrets are: in its own directory, or in Redis. */
export async function openState(
  data: string,
  url: RedisUrl | undefined,
  database: Database,
  parts: Parts,
  log: Log,
): Promise<OpenState> {
  if (!url) {
    if ((await readFoundingStamp(data)) !== undefined)
      throw refusal(`the records of ${data} are in Redis; give --redis`)
    return { state: new LevelState(database), vault: fileVault(data) }
  }
  const redis = parts.add(await (await import('./redis-connection.ts')).RedisConnection.open(url))
  const state = await joinRedis(data, redis, url.prefix)
  for (const warning of await redis.warnings()) log.warn(warning)
  return { state, vault: sharedVault(state, redis.name, fileVault(data)), redis }
}
