import assert from 'node:assert/strict'
import { test } from 'node:test'
import { firstToSucceed } from '../../shared/async/stagger.ts'
import { deferred } from '../../shared/async/waiting.ts'

const options = (more) => ({ delayMs: 1, discard: () => {}, signal: new AbortController().signal, ...more })

test('a silent attempt is overtaken and aborted, and its late result is discarded', async () => {
  const [late, discarded, signals] = [deferred(), deferred(), []]
  const attempts = [late.promise, Promise.resolve('second')].map((result) => (signal) => (signals.push(signal), result))
  assert.equal(await firstToSucceed(attempts, options({ discard: discarded.resolve })), 'second')
  assert.deepEqual(
    signals.map(({ aborted }) => aborted),
    [true, false],
  )
  late.resolve('first')
  assert.equal(await discarded.promise, 'first')
})

test("a failure starts the next attempt at once, and if all fail the error is the first one's", async () => {
  const failing = (message) => () => Promise.reject(new Error(message))
  const patient = options({ delayMs: 2 ** 30 })
  assert.equal(await firstToSucceed([failing('one'), async () => 'two', assert.fail], patient), 'two')
  await assert.rejects(firstToSucceed([failing('one'), failing('two')], patient), /one/)
})

test('an abort ends the attempts', async () => {
  const [controller, started] = [new AbortController(), deferred()]
  const silent = (signal) => (started.resolve(signal), new Promise(() => {}))
  const trying = firstToSucceed([silent], options({ signal: controller.signal }))
  controller.abort(new Error('enough'))
  await assert.rejects(trying, /enough/)
  assert.ok((await started.promise).aborted)
})
