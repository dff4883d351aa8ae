import { limits } from '../../shared/base/limits.ts'
import { type Digest, digestFromBytes, digestToBytes, parseRefName } from '../../shared/model/ids.ts'
import { inventorySorts, type RefRecord } from '../../shared/model/record.ts'
import type { Handlers } from '../../shared/rpc/connection.ts'
import type { Member } from '../../shared/rpc/network.ts'
import { encodeInventoryRow, encodeRef, required } from '../../shared/wire/codec.ts'
import { callerOf, requireWriter, storeFault, type TrackerDeps } from './context.ts'
import { PolledJobs } from './polled-jobs.ts'

/** The calls for refs and the inventory. Any token may read them. */
export function inventoryCalls(
  { inventory, lookups, refs, refTable }: Pick<TrackerDeps, 'inventory' | 'lookups' | 'refs' | 'refTable'>,
  member: Member,
): Handlers {
  const caller = callerOf(member)
  const [changes, listings] = [new PolledJobs<Digest | undefined>(), new PolledJobs<unknown>()]
  let refSteps = 0
  /** The latest list of refs, while it has further pages. */
  let paged: { prefix: string; all: RefRecord[] } | undefined

  return {
    setRef: async ({ stamp, name, digest, expected }, { signal }) => {
      requireWriter(member, 'set a ref')
      const change = {
        stamp,
        name: parseRefName(name),
        digest: digestFromBytes(digest),
        expected: expected && (expected.length > 0 ? digestFromBytes(expected) : null),
      }
      const step = (): void => {
        signal.throwIfAborted()
        refSteps++
      }
      const done = await changes.poll(stamp, () => refs.set(change, step).catch(storeFault))
      return done
        ? { previous: done.result && digestToBytes(done.result) }
        : { working: { doneBytes: BigInt(refSteps) } }
    },

    deleteRef: async ({ name }) => {
      requireWriter(member, 'remove a ref')
      return encodeRef(await refs.delete(parseRefName(name)).catch(storeFault))
    },

    refs: async ({ name, prefix, after }) => {
      if (name !== undefined) return { refs: [encodeRef(await refTable.get(parseRefName(name)))] }
      const all =
        after !== '' && paged?.prefix === prefix ? paged.all : await lookups.run(caller, () => refTable.list(prefix))
      const rest = all.filter((ref) => ref.name > after)
      const more = rest.length > limits.maxBatchIds
      paged = more ? { prefix, all } : undefined
      return { refs: rest.slice(0, limits.maxBatchIds).map(encodeRef), more }
    },

    inventory: async ({ stamp, first, sort, all }) => {
      const open = (): Promise<void> =>
        inventory.open(
          stamp,
          required(
            inventorySorts.find((one) => one === sort),
            'such order',
          ),
          all,
        )
      if (first === undefined && !(await listings.poll(stamp, open)))
        return { working: { doneBytes: BigInt(inventory.steps) } }
      const { rows, more } = inventory.page(stamp, first ?? 0)
      return { rows: rows.map(encodeInventoryRow), more }
    },
  }
}
