import { releaseBuffer } from '../../../shared/base/buffers.ts'
import { PeercacheError } from '../../../shared/base/errors.ts'
import { limits } from '../../../shared/base/limits.ts'
import { type ContentId, formatDigest, formatId, parseAlgo } from '../../../shared/model/ids.ts'
import { describeRecord } from '../../../shared/model/record.ts'
import type { FileInfo } from '../../../shared/socket/local-api.ts'
import type { Publisher, PublishOptions } from '../../publish/publisher.ts'
import { lookUp } from '../../tracker-client/revalidation.ts'
import type { TrackerClient } from '../../tracker-client/tracker-client.ts'
import type { Trees } from '../../tree/trees.ts'
import { countArgument, type Given, idArgument, listArgument } from './arguments.ts'
import type { Client, Operator } from './request-handler.ts'

export interface PublishDeps {
  publisher: Publisher
  trees: Trees
  trackerClient: TrackerClient
}

function termsOf({ executable, ttlMs, algo }: Given): PublishOptions {
  return {
    executable: executable === true,
    ttlMs: countArgument(ttlMs, 'ttlMs'),
    algo: algo === undefined ? undefined : parseAlgo(typeof algo === 'string' ? algo : ''),
  }
}

function contentArgument(text: unknown): ContentId {
  const id = idArgument(text)
  if (id.kind === 'name') throw new PeercacheError('invalid', `${formatId(id)} is in the origin, and is not published`)
  return id
}

/** The bytes that a client publishes. Only `end` says that they are all: a client that just leaves publishes nothing. */
async function* contents(client: Client): AsyncGenerator<Buffer> {
  await client.send({ type: 'ready' })
  for (;;) {
    const { type, payload } = await client.receive()
    if (type === 'end') return
    if (type !== 'data') throw new PeercacheError('invalid', 'put expects data, and then the end')
    yield payload
    releaseBuffer(payload)
  }
}

async function receiveAll(client: Client, size: number): Promise<Buffer> {
  const bytes = Buffer.alloc(size)
  let filled = 0
  for await (const chunk of contents(client)) {
    chunk.copy(bytes, filled)
    if ((filled += chunk.length) > size) break
  }
  if (filled !== size) throw new PeercacheError('invalid', 'the data is not of the sizes that were given')
  return bytes
}

/** What the agent does for the requests that publish. */
export function publishOperators({
  publisher,
  trees,
  trackerClient,
}: PublishDeps): Record<'put' | 'putMany' | 'renew' | 'renewTree', Operator> {
  return {
    put: async (given, client): Promise<FileInfo> =>
      describeRecord(
        await publisher.publish(
          contents(client),
          { ...termsOf(given), size: countArgument(given.size, 'size') },
          client,
        ),
      ),

    putMany: async (given, client): Promise<string[]> => {
      const files = listArgument(given.files, 'files').map((file) => ({
        ...termsOf({ ...given, ...file }),
        size: countArgument(file.size, 'size') ?? 0,
      }))
      const totalBytes = files.reduce((sum, { size }) => sum + size, 0)
      if (totalBytes > limits.maxBlockBytes)
        throw new PeercacheError('invalid', `putMany takes ${limits.maxBlockBytes} bytes at most`)
      const read = async (): Promise<(PublishOptions & { bytes: Buffer })[]> => {
        const bytes = await receiveAll(client, totalBytes)
        let at = 0
        return files.map(({ size, ...terms }) => ({ ...terms, bytes: bytes.subarray(at, (at += size)) }))
      }
      return (await publisher.publishWhole(read, client)).map(({ digest }) => formatDigest(digest))
    },

    renew: (given, client): Promise<number[]> =>
      publisher.renew(
        listArgument(given.files, 'files').map((file) => ({
          ...termsOf({ ...given, ...file }),
          id: contentArgument(file.id),
        })),
        client,
      ),

    renewTree: async (given, client): Promise<{ hasDirectory: boolean }> => {
      const root = contentArgument(given.id)
      const ready = await trees.get(root, client)
      const ids = [root, ...ready.ids]
      const terms = termsOf(given)
      const missing = (
        await publisher.renew(
          ids.map((id) => ({ ...terms, id })),
          client,
        )
      ).map((position) => ids[position] as ContentId)
      // What is in the origin needs no renewing.
      const answers = await trackerClient.onSession(client.signal, (connection) => lookUp(connection, missing))
      const gone = missing.find((_, position) => {
        const answer = answers[position]
        return !answer || !('record' in answer) || answer.record.path === undefined
      })
      if (gone)
        throw new PeercacheError(
          'not-found',
          `the tracker has no ${formatId(gone)}, which ${formatId(root)} needs; archive that tree again`,
        )
      return { hasDirectory: ready.tree.directories.some((path) => path === given.directory) }
    },
  }
}
