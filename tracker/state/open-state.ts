import type { Lifecycle } from '../../shared/async/lifecycle.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import { type Log, throttle } from '../../shared/base/log.ts'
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

const warnEveryMs = 60_000

const refusal = (message: string): PeercacheError => new PeercacheError('invalid', message)

/** Opens the shared state in Redis. A new directory creates a cluster in an empty Redis, or joins the existing one. */
async function joinRedis(disk: Disk, data: string, redis: RedisConnection, prefix: string): Promise<SharedState> {
  const stamp = await readClusterStamp(disk, data)
  if (stamp === undefined && (await fileSecretStore(disk, data).read()))
    throw refusal(
      `${data} belongs to a single tracker; move its records to Redis with: peercache migrate --data ${data} --redis URL`,
    )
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

/** Opens the tracker's records and secrets: in Redis if `url` is given, and otherwise in its own directory. */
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
    return { state: lifecycle.add(new LevelState(database)), secretStore: fileSecretStore(disk, data) }
  }
  const redis = lifecycle.add(await (await import('./redis-connection.ts')).RedisConnection.open(url))
  const mayWarn = throttle(warnEveryMs)
  redis.refused.subscribe((message) => {
    if (mayWarn()) log.warn(message)
  })
  const state = await joinRedis(disk, data, redis, url.prefix)
  for (const warning of await redis.warnings()) log.warn(warning)
  return { state, secretStore: sharedSecretStore(state, redis.name, fileSecretStore(disk, data)), redis }
}
