import assert from 'node:assert/strict'
import { readFileSync, statSync, truncateSync, utimesSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { nodeFileCalls, quickFileCalls } from '../../shared/io/file-calls.ts'
import { loadLibc } from '../../shared/io/libc.ts'
import { writeAtSync } from '../../shared/io/write-at.ts'
import { MiB, scratch, seededBytes } from '../support/data.ts'

const hasKoffi = await loadLibc().then(Boolean, () => false)
const fieldsOf = ({ mode, mtimeMs, nlink, size, uid }) => ({ mode, mtimeMs, nlink, size, uid })

test('the quick calls are those of libc', { skip: !hasKoffi && 'it needs Linux and koffi' }, () => {
  assert.notEqual(quickFileCalls(), nodeFileCalls)
})

for (const [kind, calls] of Object.entries({ "Node's": nodeFileCalls, quick: quickFileCalls() })) {
  test(`${kind} calls write, link and read a file with any name, also beyond 4 GiB`, async (t) => {
    const [directory, bytes, far] = [join(await scratch(t), 'é 漢 🙂'), seededBytes(MiB + 5).subarray(3), 2 ** 32 + 7]
    const [path, other] = [join(directory, 'a\n'), join(directory, 'b')]
    calls.mkdir(directory)
    const output = calls.create(path, 0o600)
    for (const position of [0, far]) writeAtSync(output, position, bytes, calls)
    assert.equal(calls.fstat(output).size, far + bytes.length)
    calls.close(output)
    calls.link(path, other)
    const [input, into] = [calls.openToRead(other), Buffer.alloc(2 * MiB)]
    assert.equal(calls.read(input, into.subarray(1), far), bytes.length)
    calls.close(input)
    assert.ok(into.subarray(1, 1 + bytes.length).equals(bytes))
    truncateSync(path, bytes.length)
    assert.ok(readFileSync(path).equals(bytes))
    assert.deepEqual(fieldsOf(calls.stat(path)), fieldsOf(statSync(path)))
    for (const date of [new Date(1234), new Date(-86_400_500), new Date(2 ** 33 * 1000 + 1)]) {
      utimesSync(path, date, date)
      assert.equal(calls.stat(path).mtimeMs, statSync(path).mtimeMs)
    }
  })

  test(`${kind} calls fail with the system's code`, async (t) => {
    const home = await scratch(t)
    const [file, absent] = [join(home, 'file'), join(home, 'absent/file')]
    calls.close(calls.create(file, 0o600))
    assert.equal(calls.stat(absent), undefined)
    assert.throws(() => calls.create(file, 0o600), { code: 'EEXIST' })
    assert.throws(() => calls.link(file, file), { code: 'EEXIST' })
    assert.throws(() => calls.mkdir(absent), { code: 'ENOENT' })
    assert.throws(() => calls.openToRead(absent), { code: 'ENOENT' })
    const input = calls.openToRead(file)
    assert.throws(() => calls.write(input, Buffer.alloc(1), 1, 0), { code: 'EBADF' })
    calls.close(input)
  })
}
