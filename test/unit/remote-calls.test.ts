import assert from 'node:assert/strict'
import { test } from 'node:test'
import { remoteCalls } from '../../tracker/rpc/remote-calls.ts'

/** Returns the counters of a tracker that has this job under way, and a function that polls for its progress. */
function trackerWith(job) {
  const [origin, sentBytes] = [{ receivedBytes: 0 }, { byTracker: 0 }]
  const { fetchRemote } = remoteCalls(
    {
      registry: { sentBytes },
      // An ingest that answers at once ends each poll's wait.
      remoteFiles: {
        resolve: () => new Promise(() => {}),
        jobOf: () => ({ ...job, ingest: { wait: async () => {} } }),
      },
      upstreams: { locate: () => ({ upstream: { origin } }) },
    },
    { connection: {} },
  )
  const request = { id: 'remote:up/file', stamp: 'stamp', oldestMs: 0, wantsIngest: true }
  return {
    origin,
    sentBytes,
    progress: async () => Number((await fetchRemote(request)).answer.outcome.value.doneBytes),
  }
}

test('a queued request makes progress while the tracker reads another file of the upstream, or sends one', async () => {
  const { origin, sentBytes, progress } = trackerWith({ isQueued: true, steps: 0 })
  assert.equal(await progress(), 0)
  origin.receivedBytes += 100
  assert.equal(await progress(), 100)
  sentBytes.byTracker += 20
  assert.equal(await progress(), 120)
})

test('a request that has begun counts only its own progress, so that it times out if it stalls', async () => {
  const { origin, sentBytes, progress } = trackerWith({ isQueued: false, steps: 7 })
  origin.receivedBytes += 100
  sentBytes.byTracker += 20
  assert.equal(await progress(), 7)
})
