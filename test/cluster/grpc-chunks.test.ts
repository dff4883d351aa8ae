/** Blocks as blobs of the gRPC cache API, and Split Blob and Splice Blob. */
import assert from 'node:assert/strict'
import { after, before, test } from 'node:test'
import { Cluster, until } from '../support/cluster.ts'
import { compressible, filesContaining, hexOf, idOf, KiB, MiB, seededBytes } from '../support/data.ts'
import { addGrpcAgents, blobOf, chunksOf } from '../support/grpc.ts'
import { http, statusOf } from '../support/http.ts'

let cluster, one, two
const blobsOf = (chunks) => chunks.map((chunk) => blobOf(chunk))
const storeBytes = async () => (await cluster.status()).store.bytes

before(async () => {
  cluster = await Cluster.start(undefined, { args: ['--max-size', '256M'] })
  ;[one, two] = await addGrpcAgents(cluster, 2)
})
after(() => cluster.stop())

test('each block of a blob is a blob, whichever way the blob came, and only with its own size', async () => {
  const ways = [
    (bytes) => one.api.write(bytes),
    (body) => statusOf('PUT', `${one.url}/cas/${hexOf(body)}`, { body }),
    (bytes) => one.put(bytes),
  ]
  for (const [seed, store] of ways.entries()) {
    const bytes = Buffer.concat([seededBytes(MiB, seed), compressible(2 * MiB, seed + 10)])
    const chunks = chunksOf(bytes)
    const [first, second, last] = [chunks[0], chunks[1], chunks.at(-1)]
    assert.equal((await two.api.missing(blobsOf(chunks))).length, chunks.length)
    await store(bytes)
    assert.equal((await two.api.missing([first, last].map((chunk) => blobOf(chunk, chunk.length - 1)))).length, 2)
    assert.equal(idOf(await two.api.read(blobOf(first))), idOf(first))
    assert.equal(idOf((await two.api.readBatch([blobOf(last)]))[0].data), idOf(last))
    assert.equal(await two.api.write(second, { messageBytes: KiB }), second.length)
    assert.deepEqual(await two.api.missing(blobsOf(chunks)), [])
    assert.equal(idOf((await http('GET', `${one.url}/cas/${hexOf(last)}`)).bytes), idOf(last))
  }
})

test('a split moves no content, and its chunks are those that a client would cut', async () => {
  const bytes = seededBytes(8 * MiB, 'split')
  await assert.rejects(two.api.split(blobOf(bytes)), { code: 'NOT_FOUND' })
  await one.api.write(bytes)
  const earlier = [await two.receivedBytes(), await storeBytes()]
  const chunks = await two.api.split(blobOf(bytes))
  assert.deepEqual(chunks, blobsOf(chunksOf(bytes)))
  assert.deepEqual([await two.receivedBytes(), await storeBytes()], earlier)
  assert.equal(idOf(Buffer.concat(await Promise.all(chunks.map((chunk) => two.api.read(chunk))))), idOf(bytes))
  await one.api.write('short')
  assert.deepEqual(await two.api.split(blobOf('short')), [blobOf('short')])
  await assert.rejects(two.api.split(blobOf(bytes, 5)), { code: 'NOT_FOUND' })
})

test('a splice of an edited blob needs only the chunks that changed', async () => {
  const bytes = seededBytes(8 * MiB, 'splice')
  await one.api.write(bytes)
  bytes.write('an edit', 3 * MiB)
  const [blob, chunks, earlier] = [blobOf(bytes), chunksOf(bytes), [await two.receivedBytes(), await storeBytes()]]
  await assert.rejects(two.api.splice(blob, blobsOf(chunks)), { code: 'NOT_FOUND' })
  const missing = await two.api.missing(blobsOf(chunks))
  const changed = chunks.filter((chunk) => missing.includes(hexOf(chunk)))
  assert.equal(changed.length, 1)
  await two.api.write(changed[0])
  for (let repeat = 0; repeat < 2; repeat++)
    assert.equal((await two.api.splice(blob, blobsOf(chunks))).blobDigest.hash, blob.hash)
  assert.equal(await two.receivedBytes(), earlier[0])
  const grownBytes = (await storeBytes()) - earlier[1]
  assert.ok(grownBytes < changed[0].length + 64 * chunks.length, 'the store grows by that chunk and a block list')
  assert.equal(idOf((await http('GET', `${one.url}/cas/${blob.hash}`)).bytes), idOf(bytes))
})

test("a splice may have any cuts, and the blob then has the store's own", async () => {
  for (const sizes of [[5, 0, 5], [100, 3 * MiB, 1], [300 * KiB, 300 * KiB, 300 * KiB], [70 * KiB]]) {
    const parts = sizes.map((size, at) => seededBytes(size, `${sizes} ${at}`))
    const [repeated, bytes] = [[...parts, parts[0]], Buffer.concat([...parts, parts[0]])]
    for (const part of parts) await one.api.write(part)
    await one.api.splice(blobOf(bytes), blobsOf(repeated))
    assert.equal(idOf(await two.api.read(blobOf(bytes))), idOf(bytes))
    assert.deepEqual(await two.api.split(blobOf(bytes)), blobsOf(chunksOf(bytes)))
  }
})

test('a splice that does not give its digest is refused, even if that blob is there', async () => {
  const bytes = seededBytes(2 * MiB, 'mismatch')
  await one.api.write(bytes)
  const [chunks, other] = [blobsOf(chunksOf(bytes)), blobOf('another', bytes.length)]
  for (const [blob, parts] of [
    [other, chunks],
    [blobOf(bytes), chunks.toReversed()],
    [blobOf(bytes), chunks.slice(1)],
    [blobOf('x', 0), []],
  ])
    await assert.rejects(two.api.splice(blob, parts), { code: 'INVALID_ARGUMENT' })
  assert.deepEqual(await two.api.missing([other]), [other.hash])
  const tooMany = Array(Math.ceil((65 * MiB) / bytes.length)).fill(blobOf(bytes))
  await assert.rejects(two.api.splice(blobOf('large', tooMany.length * bytes.length), tooMany), {
    code: 'RESOURCE_EXHAUSTED',
  })
})

test('a chunk that has been found outlives its blob in a weed, and the others go', async () => {
  const bytes = seededBytes(2 * MiB, 'weeded')
  const [found, ...rest] = chunksOf(bytes)
  await one.api.write(bytes)
  const keepTimeMs = Date.now() + 1
  await until('the keep time has passed', () => Date.now() > keepTimeMs)
  assert.deepEqual(await two.api.missing([blobOf(found)]), [])
  await cluster.weed({ keep: [], keepTimeMs })
  assert.deepEqual(await two.api.missing(blobsOf([bytes, found, ...rest])), [bytes, ...rest].map(hexOf))
  assert.equal(idOf(await two.api.read(blobOf(found))), idOf(found))
})

test('rm leaves no chunk, even of those that are found while it runs', async () => {
  const bytes = seededBytes(24 * MiB, 'raced')
  const [{ digest }, chunks] = [await one.put(bytes), blobsOf(chunksOf(bytes))]
  const finding = (async () => {
    for (const chunk of chunks) await two.api.missing([chunk])
  })()
  await Promise.all([cluster.remove([digest]), finding])
  assert.equal((await two.api.missing(chunks)).length, chunks.length)
})

test('rm --erase takes the chunks of a blob with it, from the store and the caches', async () => {
  const secret = seededBytes(2 * MiB, 'secret')
  const { digest } = await one.put(secret)
  const chunks = await two.api.split(blobOf(secret))
  for (const chunk of chunks) await two.api.read(chunk)
  await cluster.remove([digest], { erase: true })
  assert.equal((await two.api.missing(chunks)).length, chunks.length)
  const samples = chunksOf(secret).map((chunk) => chunk.subarray(100, 132))
  await until('no file has any of it', () => filesContaining(cluster.home, ...samples).length === 0)
  await assert.rejects(two.api.read(chunks[0]), { code: 'NOT_FOUND' })
})
