/**
 * Returns a function to await in each round of a long loop of blocking calls. It yields to the event loop at that interval,
 * and otherwise returns `undefined`.
 */
export function periodicYield(intervalMs = 10): () => Promise<void> | undefined {
  let dueMs = performance.now() + intervalMs
  return () => {
    if (performance.now() < dueMs) return undefined
    return new Promise<void>((resolve) => setImmediate(resolve)).then(
      () => void (dueMs = performance.now() + intervalMs),
    )
  }
}

/** Maps `items` through `task`, with at most `width` tasks running at once. After a failure no further task starts. */
export async function mapConcurrently<T, R>(
  items: readonly T[],
  width: number,
  task: (item: T, position: number) => Promise<R>,
): Promise<R[]> {
  const results: R[] = []
  const queue = items.entries()
  let failed = false
  const work = async (): Promise<void> => {
    for (const [position, item] of queue) {
      if (failed) return
      results[position] = await task(item, position).catch((error: unknown) => {
        failed = true
        throw error
      })
    }
  }
  await Promise.all(Array.from({ length: Math.min(width, items.length) }, work))
  return results
}

/** Waits for all the tasks, even if one fails, and then throws the first failure. */
export async function finishAll(tasks: readonly Promise<unknown>[]): Promise<void> {
  for (const outcome of await Promise.allSettled(tasks)) if (outcome.status === 'rejected') throw outcome.reason
}

let turn: Promise<void> | undefined

/** Resolves once the event loop has handled the I/O that is ready now. Callers that wait together share one promise. */
export function afterReadyIo(): Promise<void> {
  return (turn ??= new Promise((resolve) => {
    setImmediate(() => {
      turn = undefined
      resolve()
    })
  }))
}
