import assert from 'node:assert/strict'
import { test } from 'node:test'
import fc from 'fast-check'
import { readKeepList } from '../../cli/weed/keep-list.ts'
import { parseKeepTime } from '../../cli/weed/keep-time.ts'
import { parseId } from '../../shared/model/ids.ts'
import { keepHashOf } from '../../shared/model/weed-rule.ts'
import { hexOf, seeded, streamOf } from '../support/data.ts'
import { savedForms } from '../support/saved-forms.ts'

const readFrom = (...chunks) => readKeepList(streamOf(...chunks.map((chunk) => Buffer.from(chunk))), 'list')

function assertKeeps(keep, ids, message) {
  assert.equal(keep.count, ids.length, message)
  for (const id of ids) assert.ok(keep.has(keepHashOf(parseId(id))), `${message}: ${id}`)
}

const [a, b, c, d, e, f] = [...'abcdef'].map(hexOf)
const list = `# kept for ever
8ABC12EF 0x00000001\tsid:00000002   # three
path:000/000/02
sha256:${a}
${b}  a name with spaces
\\${c} *back\\\\slash
SHA256 (odd) = name) = ${d}
  ${e}  ${f}
path:répertoire/a b.tar
`
const ids = ['8abc12ef', '00000001', '00000002', a, b, c, d, e, f, 'path:répertoire/a b.tar']

test('every form of keep list gives the same ids, however it was saved and wherever its chunks end', async () => {
  for (const [form, bytes] of savedForms(list)) {
    assertKeeps(await readFrom(bytes), ids, form)
    assertKeeps(await readFrom(...[...bytes].map((byte) => [byte])), ids, `${form}, a byte at a time`)
  }
})

test('a path line that can be read in several ways keeps every reading', async () => {
  assertKeeps(await readFrom('path:a #1 \n'), ['path:a #1 ', 'path:a #1', 'path:a'])
})

test('ids that follow a digest and two spaces are kept, though the line looks like a sum', async () => {
  assertKeeps(await readFrom(`${a}  sid:0x8abc12ef\n${b}  path:tools/c c\n`), [
    a,
    b,
    '8abc12ef',
    'path:tools/c c',
    'path:tools/c',
  ])
})

test('hex ids may share a line of any length', async () => {
  const shortids = Array.from({ length: 30_000 }, (_, n) => n.toString(16).padStart(8, '0'))
  assertKeeps(await readFrom(...shortids.join(' ').match(/.{1,10000}/g)), shortids)
})

test('a line that is no id is refused by its number, in every saved form', async () => {
  for (const bad of [
    '8abc12e',
    `${a.slice(1)}  file`,
    '00000001,00000002',
    '00000001 path:a b',
    'path:../a',
    'sha256sum: x: Is a directory',
  ]) {
    for (const [form, bytes] of savedForms(`00000001\n${bad}\n00000002\n`)) {
      await assert.rejects(readFrom(bytes), {
        code: 'invalid',
        message: form === 'blank lines' ? /line 5: / : /line 2: /,
      })
    }
  }
  await assert.rejects(readFrom(Buffer.from('path:café', 'latin1')), /line 1: the path is neither UTF-8 nor UTF-16/)
})

test('a stream with no end of line is refused after a few chunks', async () => {
  let chunks = 0
  async function* endless() {
    for (; ; chunks++) yield Buffer.alloc(65_536)
  }
  await assert.rejects(readKeepList(endless(), 'list'), /line 1: a line that is not all hex ids/)
  assert.ok(chunks <= 2)
})

test('a keep time reads in each of its forms', () => {
  const noon = Date.UTC(2026, 0, 31, 12)
  const times = [
    '2026-01-31T12:00:00Z',
    '2026-01-31 12:00',
    '2026-01-31t13:30:00+01:30',
    '20260131T070000-0500',
    '2026-01-31 12:00:00.000123 UTC',
    `${noon / 1000}`,
    `@${noon / 1000}.0`,
  ]
  for (const text of [...times, '202601311200', '20260131120000'])
    assert.deepEqual(parseKeepTime(text), { atMs: noon }, text)
  assert.deepEqual(['20261213', '@20261213', '0'].map(parseKeepTime), [
    { atMs: Date.UTC(2026, 11, 13) },
    { atMs: 20_261_213_000 },
    { atMs: 0 },
  ])
  for (const text of ['20261332', '202612', '2026']) assert.throws(() => parseKeepTime(text), /is not a time/, text)
  assert.deepEqual(['2026-01-31', 'NOW', '0s', '7d', '36 hours ago'].map(parseKeepTime), [
    { atMs: noon - 12 * 3_600_000 },
    { ageMs: 0 },
    { ageMs: 0 },
    { ageMs: 604_800_000 },
    { ageMs: 129_600_000 },
  ])
  for (const text of ['', '2026-02-30', '2026-01-31T25:00', '01/02/2026', '-5', 'yesterday']) {
    assert.throws(() => parseKeepTime(text), { code: 'invalid' }, text)
  }
  fc.assert(
    fc.property(fc.integer({ min: 0, max: 4e12 }), (atMs) =>
      assert.deepEqual(parseKeepTime(new Date(atMs).toISOString()), { atMs }),
    ),
    seeded(),
  )
})
