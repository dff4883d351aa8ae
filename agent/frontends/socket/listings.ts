import { inBatches } from '../../../shared/async/batches.ts'
import { hasCode, PeercacheError } from '../../../shared/base/errors.ts'
import { limits } from '../../../shared/base/limits.ts'
import { formatDigest, parseOriginPath, parseRefName, type RefName } from '../../../shared/model/ids.ts'
import { inventorySorts, type OriginEntry, type RefRecord } from '../../../shared/model/record.ts'
import { describeRow, type OriginItem, type Ref, type RefChange } from '../../../shared/socket/local-api.ts'
import type { Inventory } from '../../store/inventory.ts'
import type { OriginNames } from '../../store/origin-names.ts'
import type { Refs } from '../../store/refs.ts'
import { idArgument, textArgument } from './arguments.ts'
import type { Client, OperationHandler } from './request-handler.ts'

export interface ListingDeps {
  inventory: Inventory
  originNames: Pick<OriginNames, 'entry' | 'list'>
  refs: Refs
}

const nameArgument = (name: unknown): RefName => parseRefName(textArgument(name, "a ref's name"))

function describeRef({ name, digest, timeMs }: RefRecord): Ref {
  return { name, digest: formatDigest(digest), time: new Date(timeMs).toISOString() }
}

function describeEntry({ name, kind, size, timeMs, stamp }: OriginEntry): OriginItem {
  return { name, kind, size, time: new Date(timeMs).toISOString(), target: kind === 'link' ? stamp : undefined }
}

/** The rows go in payloads, which unlike a message have room for the longest. */
async function sendRows(client: Client, rows: object[]): Promise<void> {
  const texts = rows.map((row) => JSON.stringify(row))
  for (const batch of inBatches(texts, String)) await client.send({ type: 'rows' }, Buffer.from(`[${batch.join()}]`))
}

/** Returns the handlers of the operations on refs, the inventory and the origin's directories. */
export function listingHandlers({
  inventory,
  originNames,
  refs,
}: ListingDeps): Record<
  'deleteRef' | 'getRef' | 'listOrigin' | 'listPublished' | 'listRefs' | 'setRef',
  OperationHandler
> {
  return {
    setRef: async (args, client): Promise<RefChange> => {
      const [name, expected] = [
        nameArgument(args.name),
        args.expect === null || args.expect === undefined ? args.expect : idArgument(args.expect),
      ]
      const { digest, previous } = await refs.set(name, idArgument(args.id), expected, client)
      return { name, digest: formatDigest(digest), previous: previous ? formatDigest(previous) : null }
    },

    getRef: async ({ name }, client): Promise<Ref> => describeRef(await refs.get(nameArgument(name), client)),

    deleteRef: async ({ name }, client): Promise<Ref> => describeRef(await refs.delete(nameArgument(name), client)),

    listRefs: async (args, client): Promise<null> => {
      const prefix = textArgument(args.prefix, 'the prefix').slice(0, limits.maxRefBytes + 1)
      for await (const page of refs.list(prefix, client)) await sendRows(client, page.map(describeRef))
      return null
    },

    listPublished: async (args, client): Promise<null> => {
      const sort = inventorySorts.find((one) => one === args.sort)
      if (!sort) throw new PeercacheError('invalid', `sort must be one of ${inventorySorts.join(', ')}`)
      for await (const page of inventory.list({ sort, all: args.all === true }, client))
        await sendRows(client, page.map(describeRow))
      return null
    },

    listOrigin: async (args, client): Promise<null> => {
      const given = textArgument(args.path, 'the path')
      const path = given && parseOriginPath(given)
      // As `ls` does, it lists a file by itself, and follows a link to a directory.
      const entries = await originNames.list(path, client).catch(async (error: unknown) => {
        const entry = hasCode(error, 'not-found') && (await originNames.entry(path, client))
        if (!entry) throw error
        return [entry]
      })
      await sendRows(client, entries.map(describeEntry))
      return null
    },
  }
}
