import assert from 'node:assert/strict'
import { test } from 'node:test'
import { progressLine } from '../../cli/base/progress-line.ts'

const text = 'publishing 1023.9 MiB of 1023.9 MiB, 1023.9 MiB/s'
const line = (label, columns) => progressLine({ label, fraction: 0.5, text, textColumns: text.length }, columns)

test('a progress bar fits its terminal with all its figures', () => {
  const id = `sha256:${'a'.repeat(64)}`
  assert.equal(line(id, 120), `sha256:${'a'.repeat(16)}… ████████░░░░░░░░ ${text}`)
  assert.equal(line(id, 80), `sha256:${'a'.repeat(14)}… ███░░░ ${text}`)
  assert.equal(line('日本語'.repeat(9), 80), `${'日本語'.repeat(3)}日… ████░░░ ${text}`)
  for (let columns = 10; columns < 130; columns++) {
    assert.ok(line(id, columns).length < columns)
    assert.equal(line(id, columns).endsWith(text), columns > text.length)
  }
})
