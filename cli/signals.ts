const endingSignals = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const

/** Lets `work` clean up after a signal, and then dies of that signal, as a shell expects. A second one does not wait. */
export async function interruptibly<T>(work: (signal: AbortSignal) => Promise<T>): Promise<T> {
  const controller = new AbortController()
  let caught: NodeJS.Signals | undefined
  const unlisten = (): void => endingSignals.forEach((name) => process.off(name, interrupt))
  const interrupt = (name: NodeJS.Signals): void => {
    caught = name
    unlisten()
    controller.abort()
  }
  for (const name of endingSignals) process.on(name, interrupt)
  try {
    return await work(controller.signal)
  } finally {
    unlisten()
    if (caught) process.kill(process.pid, caught)
  }
}

/** Resolves when a daemon should stop: on a signal, or when a parent that gave it an IPC channel has gone. */
export function stopRequested(): Promise<string> {
  return new Promise((resolve) => {
    for (const name of ['SIGINT', 'SIGTERM']) process.on(name, resolve)
    if (process.send && !process.connected) resolve('parent gone')
    process.once('disconnect', () => resolve('parent gone'))
  })
}
