/**
 * `peercache migrate`: copies a stopped tracker's records, refs, keys, generation and tokens to Redis. Its blocks stay where
 * they are.
 */
import { createHash } from 'node:crypto'
import { join } from 'node:path'
import { inPagesOf } from '../../shared/async/batches.ts'
import { mapConcurrently } from '../../shared/async/concurrency.ts'
import { Lifecycle } from '../../shared/async/lifecycle.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Log } from '../../shared/base/log.ts'
import { decodeBlock } from '../../shared/io/compression.ts'
import { claimDataDirectory } from '../../shared/io/data-directory.ts'
import { nodeDisk } from '../../shared/io/node-disk.ts'
import { mayBeManifest } from '../../shared/model/manifest.ts'
import { openIndex } from '../index/open-index.ts'
import {
  type ClusterId,
  newClusterId,
  readClusterStamp,
  requireRefFormat,
  swapClusterId,
  writeClusterStamp,
} from '../state/cluster-id.ts'
import { LevelState } from '../state/level-state.ts'
import { RedisConnection } from '../state/redis-connection.ts'
import { RedisState } from '../state/redis-state.ts'
import type { RedisUrl } from '../state/redis-url.ts'
import { fileSecretStore, sharedSecretStore } from '../state/secret-store.ts'
import type { SharedState, Table } from '../state/shared-state.ts'
import { keys } from '../store/keys.ts'
import { aliases, published } from '../store/records.ts'
import { refEntries, refSerials } from '../store/ref-table.ts'
import { Store } from '../store/store.ts'
import { removalPages, removals } from '../weeding/removal-log.ts'
import { keepPages, WeedLog, weeds } from '../weeding/weed-log.ts'

export interface Migration {
  /** `restored` means that the directory's cluster had lost its Redis data, and its blobs were given new records. */
  outcome: 'moved' | 'restored' | 'already there'
  records: number
  keys: number
}

/**
 * Copies a table, and returns the number of entries. It first deletes whatever an earlier attempt left in `to`, because
 * the tracker may have run and weeded since then.
 */
async function copyTable<T>(
  table: Table<T>,
  from: SharedState,
  to: SharedState,
  onCopied: (count: number) => void,
): Promise<number> {
  const pageSize = [keepPages.name, removalPages.name].includes(table.name) ? 1 : limits.maxBatchIds
  for await (const page of inPagesOf(to.scan(table), pageSize))
    await to.update(table, [...new Map(page).keys()], () => undefined)
  let count = 0
  for await (const page of inPagesOf(from.scan(table), pageSize)) {
    await to.update(
      table,
      page.map(([name]) => name),
      (_, position) => page[position]?.[1],
    )
    onCopied(page.length)
    count += page.length
  }
  return count
}

/**
 * Creates a record for each stored blob that has none, and returns how many. The original terms were lost with Redis,
 * so these blobs are kept until a weed.
 */
async function restoreRecords(store: Store, onCopied: (count: number) => void): Promise<number> {
  let count = 0
  for await (const page of inPagesOf(store.blocks.index.allLists(), limits.maxBatchIds)) {
    const known = await store.records.find(page.map(([digest]) => digest))
    const blobs = await mapConcurrently(
      page.filter((_, position) => !known[position]),
      4,
      async ([digest, list]) => {
        const encoded = list.count > 0 ? await store.blocks.read(list.hash(0)) : undefined
        const first = encoded && (await decodeBlock(encoded, list, 0))
        return { digest, size: list.size, executable: false, tree: first && mayBeManifest(first.bytes, list.size) }
      },
    )
    await store.records.add(blobs)
    onCopied(page.length)
    count += blobs.length
  }
  return count
}

export async function migrate(
  data: string,
  url: RedisUrl,
  { restore }: { restore: boolean },
  log: Log,
  onCopied: (count: number) => void,
): Promise<Migration> {
  const secrets = await fileSecretStore(nodeDisk, data).read()
  if (!secrets) throw new PeercacheError('invalid', `no tracker has run in ${data}; a new one needs only --redis`)
  await claimDataDirectory(nodeDisk, data, 'tracker')
  const { migration, stop } = await Lifecycle.assemble(async (lifecycle): Promise<{ migration: Migration }> => {
    const database = lifecycle.add(await openIndex(nodeDisk, data, log))
    const own = new LevelState(database)
    const openStore = (state: SharedState): Promise<Store> =>
      Store.open(nodeDisk, join(data, 'volumes'), database, state, { expireMs: Infinity }, log)
    // Trackers drop every blob that has no record, so records that are known to be incomplete must not be moved.
    await (await openStore(own)).requireCompleteIndex(data)
    const redis = lifecycle.add(await RedisConnection.open(url))
    const swap = (expected?: ClusterId, next?: ClusterId): Promise<ClusterId | undefined> =>
      swapClusterId(redis, url.prefix, expected, next)
    const [stamp, found] = [await readClusterStamp(nodeDisk, data), await swap()]
    const cluster = createHash('sha256').update(secrets.privateKey).digest('hex')
    if (found && found.stamp === stamp) {
      await swap(found, { ...found, phase: 'ready' })
      return { migration: { outcome: 'already there', records: 0, keys: 0 } }
    }
    if (found && (found.cluster !== cluster || (found.phase === 'ready' && stamp === undefined))) {
      const whose =
        found.cluster === cluster ? 'this cluster already, from another copy of that directory' : 'another cluster'
      throw new PeercacheError('invalid', `${redis.name} has ${whose}; give an empty database, or add ?prefix=NAME`)
    }
    if (stamp !== undefined && !restore)
      throw new PeercacheError(
        'invalid',
        `${data} has been moved already, and not to ${redis.name} as it is now; check --redis, or if its data was lost, add --restore`,
      )
    const clusterId = found ?? (await swap(undefined, newClusterId('migrating', cluster)))
    if (clusterId?.cluster !== cluster)
      throw new PeercacheError('failed', `another cluster has just been created in ${redis.name}`)

    const state = new RedisState(redis, url.prefix, clusterId.stamp)
    if (clusterId.phase !== 'ready') {
      await state.seal()
      await sharedSecretStore(state, redis.name).update(() => secrets)
    }
    const migration: Migration = { outcome: stamp === undefined ? 'moved' : 'restored', records: 0, keys: 0 }
    if (stamp === undefined) {
      await WeedLog.open(own, database)
      migration.records = await copyTable(published, own, state, onCopied)
      migration.keys = await copyTable(keys, own, state, onCopied)
      for (const table of [aliases, keepPages, weeds, removalPages, removals, refSerials] as Table<unknown>[])
        await copyTable(table, own, state, onCopied)
      if ((await copyTable(refEntries, own, state, onCopied)) > 0) await requireRefFormat(redis, url.prefix)
    } else {
      const store = lifecycle.add(await openStore(state))
      migration.records = await restoreRecords(store, onCopied)
    }
    await writeClusterStamp(nodeDisk, data, clusterId.stamp)
    const latest = (await swap()) ?? clusterId
    await swap(latest, { ...latest, phase: 'ready' })
    for (const warning of await redis.warnings()) log.warn(warning)
    return { migration }
  })
  await stop()
  return migration
}
