import type { Lifecycle } from '../../shared/async/lifecycle.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import type { Log } from '../../shared/base/log.ts'
import type { Database } from '../../shared/database/database.ts'
import type { Disk } from '../../shared/io/disk.ts'
import { newClusterId, readClusterStamp, swapClusterId, writeClusterStamp } from './cluster-id.ts'
import { LevelState } from './level-state.ts'
import type { RedisConnection } from './redis-connection.ts'
import { RedisState } from './redis-state.ts'
import type { RedisUrl } from './redis-url.ts'
import { fileSecretStore, type SecretStore, sharedSecretStore } from './secret-store.ts'
import type { SharedState } from './shared-state.ts'

export interface OpenState {
  state: SharedState
  secretStore: SecretStore
  redis?: RedisConnection
}

const refusal = (message: string): PeercacheError => new PeercacheError('invalid', message)

/** A new directory founds a cluster in an empty Redis, or joins the one that is there. */
async function joinRedis(disk: Disk, data: string, redis: RedisConnection, prefix: string): Promise<SharedState> {
  const stamp = await readClusterStamp(disk, data)
  if (stamp === undefined && (await fileSecretStore(disk, data).read()))
    throw refusal(`${data} is a single tracker's; move it up with: peercache migrate --data ${data} --redis URL`)
  const clusterId = await swapClusterId(
    redis,
    prefix,
    undefined,
    stamp === undefined ? newClusterId('sealing') : undefined,
  )
  if (!clusterId || (stamp !== undefined && stamp !== clusterId.stamp)) {
    throw refusal(
      `${redis.name} does not have the cluster that ${data} is part of; check --redis, or see "If Redis is lost" in docs/scaling.md`,
    )
  }
  if (clusterId.phase === 'migrating')
    throw new PeercacheError(
      'failed',
      `a migration to ${redis.name} has not finished; wait for it, or run peercache migrate again`,
    )
  const state = new RedisState(redis, prefix, clusterId.stamp)
  if (clusterId.phase === 'sealing') {
    await state.seal()
    await swapClusterId(redis, prefix, clusterId, { ...clusterId, phase: 'ready' })
  }
  if (stamp === undefined) await writeClusterStamp(disk, data, clusterId.stamp)
  return state
}

/** Where the tracker's records and secrets are: in its own directory, or in Redis. */
export async function openState(
  disk: Disk,
  data: string,
  url: RedisUrl | undefined,
  database: Database,
  lifecycle: Lifecycle,
  log: Log,
): Promise<OpenState> {
  if (!url) {
    if ((await readClusterStamp(disk, data)) !== undefined)
      throw refusal(`the records of ${data} are in Redis; give --redis`)
    return { state: new LevelState(database), secretStore: fileSecretStore(disk, data) }
  }
  const redis = lifecycle.add(await (await import('./redis-connection.ts')).RedisConnection.open(url))
  const state = await joinRedis(disk, data, redis, url.prefix)
  for (const warning of await redis.warnings()) log.warn(warning)
  return { state, secretStore: sharedSecretStore(state, redis.name, fileSecretStore(disk, data)), redis }
}
